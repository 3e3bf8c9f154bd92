// The script that records rows has no SQLite, so this finds the columns of a schema itself. It does not check what a
// device never uses, such as the inside of a constraint.
import { toUtf8 } from "../base/bytes.js";
import { fold } from "../base/names.js";
import { type Fail, nameOf, split, type Token, tokenize } from "./tokens.js";

/** Constraints play no part on a device. */
export interface Column {
  readonly name: string;
  /** Its affinity in SQLite. A BLOB column keeps each value as it is given. */
  readonly type: "INTEGER" | "REAL" | "NUMERIC" | "TEXT" | "BLOB";
  /** The SQL expression for a row that leaves the column out, or "". */
  readonly default: string;
  /** Marks an INTEGER PRIMARY KEY, in which NULL becomes the next number. */
  readonly autoId: boolean;
}

export interface Table {
  readonly name: string;
  readonly columns: readonly Column[];
}

/** What SQLite's shell puts around the tables of a database. An index changes no result. */
const passedOver =
  /^(begin( transaction)?|commit|pragma foreign_keys = \w+|create table sqlite_(sequence|stat\d) \(|create( unique)? index .*)?$/s;
/** Text that was copied from a page in Markdown. */
const fenced = /^\ufeff?```.*(\n[^]*)```[ \n]*$/;
const tableConstraint = /^(constraint|primary|unique|check|foreign)$/i;
const columnConstraint = /^(constraint|primary|unique|check|not|null|default|collate|references|deferrable|as)$/i;

/** Returns tokens in a form that a pattern can match: one word each, in lower case. */
const outline = (tokens: readonly Token[]): string =>
  tokens.map((t) => (t.inner ? "(" : /^['"`[]/.test(t.text) ? "'" : fold(t.text))).join(" ");

/** Reads CREATE TABLE statements, and passes over what else `sqlite3 .schema` prints of a table. */
export function readSchema(written: string): Table[] {
  const sql = written.replace(/\r\n?/g, "\n").replace(fenced, "$1");
  const fail: Fail = (at, message) => {
    throw new Error(`line ${sql.slice(0, at).split("\n").length} of the schema: ${message}`);
  };
  if (toUtf8(written).length > 1 << 20) fail(0, "it is over the limit of 1 MiB");
  if (sql.includes("\0")) fail(sql.indexOf("\0"), "it holds a NUL byte");

  const tables = new Map<string, Table>();
  for (const statement of split(tokenize(sql, fail), ";")) {
    const at = statement[0]?.at ?? 0;
    const words = outline(statement);
    if (passedOver.test(words)) continue;
    const form = /^create table (if not exists )?((?:main|') \. )?\S+ \(( (, )?(strict|without rowid))*$/.exec(
      words.replace(/[^ -~]/g, "_"),
    );
    const bracket = statement.findIndex((t) => t.inner);
    const body = statement[bracket];
    if (!form || !body) return fail(at, "write only statements like `CREATE TABLE visits (city TEXT, seconds INTEGER);`");
    const name = readName(statement[bracket - 1], at, fail);
    const key = fold(name);
    if (key.startsWith("sqlite_")) fail(at, `the name "${name}" is reserved`);
    if (!tables.has(key)) tables.set(key, { name, columns: readColumns(sql, body, !words.includes(" without rowid"), fail) });
    else if (!form[1]) fail(at, `table "${name}" already exists`);
    if (tables.size > 1000) fail(at, "there are more than 1000 tables");
  }
  return [...tables.values()];
}

function readName(token: Token | undefined, at: number, fail: Fail): string {
  const name = nameOf(token?.text);
  if (!name) return fail(at, "a name is missing, or a comma is spare");
  return toUtf8(name).length > 1024 ? fail(at, "a name is longer than 1024 bytes") : name;
}

function readColumns(sql: string, body: Token, hasRowid: boolean, fail: Fail): Column[] {
  const span = (first?: Token, last = first) => (first && last ? sql.slice(first.at, last.at + last.text.length) : "");
  const columns = new Map<string, Column>();
  const integers = new Set<string>();
  let primary: string | undefined;
  let at = body.at;

  for (const part of split(body.inner ?? [], ",")) {
    const [first, ...rest] = part;
    at = first?.at ?? at;
    const words = outline(part).split(" ");
    const keyAt = words.indexOf("primary");
    if (tableConstraint.test(first?.text ?? "")) {
      let key = keyAt < 0 ? undefined : part[keyAt + 2];
      while (key?.inner) key = split(key.inner, ",").length > 1 ? undefined : key.inner[0];
      primary ??= nameOf(key?.text);
      continue;
    }
    const name = readName(first, at, fail);
    const end = rest.findIndex((t) => columnConstraint.test(t.text));
    const typed = end < 0 ? rest : rest.slice(0, end);
    const type = (/^['"`[]/.test(span(typed[0])) ? nameOf(typed[0]?.text) : undefined) ?? span(typed[0], typed.at(-1));
    const collation = words.lastIndexOf("collate");
    const refuse = (why: string) => fail(at, `column "${name}" ${why}`);
    if (columns.has(fold(name))) refuse("is there twice");
    // To SQLite it is a letter, so it joins a name to its indentation or its type.
    if (name.startsWith("\xa0") || (name.includes("\xa0") && !type)) refuse("has a no-break space in its name");
    if (words.includes("as")) refuse("is generated; compute it in the query");
    if (collation > 0 && !/^binary$/i.test(nameOf(part[collation + 1]?.text) ?? "")) refuse("has a collation; use lower() in the query");
    if (keyAt > 0 && words[keyAt + 2] !== "desc") primary = name;
    if (fold(type) === "integer" && typed.length === 1) integers.add(fold(name));

    // A foreign key may say ON DELETE SET DEFAULT.
    const from = words.findLastIndex((word, i) => word === "default" && words[i - 1] !== "set") + 1;
    const given = from ? span(part[from], part[/^[+-]$/.test(words[from] ?? "") ? from + 1 : from]) || refuse("lacks its default") : "";
    columns.set(fold(name), { name, type: affinity(type.toUpperCase()), default: expression(given), autoId: false });
  }
  if (columns.size < 1 || columns.size > 2000) fail(at, "a table has from 1 to 2000 columns");
  const id = hasRowid && primary !== undefined ? fold(primary) : undefined;
  return [...columns].map(([key, column]) => (key === id && integers.has(id) ? { ...column, default: "", autoId: true } : column));
}

function affinity(type: string): Column["type"] {
  // These are the text types of other databases. SQLite would make them NUMERIC, and turn 007 into 7.
  if (/^(STRING|UUID|JSONB?)\b/.test(type)) return "TEXT";
  if (type.includes("INT")) return "INTEGER";
  if (/CHAR|CLOB|TEXT/.test(type)) return "TEXT";
  if (/BLOB|^(ANY)?$/.test(type)) return "BLOB";
  return /REAL|FLOA|DOUB/.test(type) ? "REAL" : "NUMERIC";
}

/** Returns what follows DEFAULT as an expression, or "" for NULL. There alone, SQLite takes a name to be a string. */
function expression(given: string): string {
  const bracketed = given.startsWith("(");
  const text = bracketed ? given.replace(/^\([ \t\n\f]*|[ \t\n\f]*\)$/g, "") : given;
  if (/^null$/i.test(text)) return "";
  const word = bracketed || /^(true|false|current_(date|time|timestamp))$/i.test(text) ? undefined : nameOf(text);
  return word === undefined ? text : `'${word.replaceAll("'", "''")}'`;
}
