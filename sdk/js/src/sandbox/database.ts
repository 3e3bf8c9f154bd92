import { toUtf8 } from "../base/bytes.js";
import { fold } from "../base/names.js";
import { type Cell, maxValueBytes } from "../base/value.js";
import type { Table } from "../schema/schema.js";
import { Limit, type Pointer } from "./api.js";
import { addCollations } from "./collations.js";
import { check, Connection, type Statement } from "./connection.js";
import { SqlFault } from "./errors.js";
import { allowedFunctions, Functions } from "./functions.js";
import { withComposedStrings } from "./intake.js";
import { type Engine, Machine } from "./machine.js";
import { addSeries } from "./series.js";

const maxSqlBytes = 64 << 10;
/** Bounds the operations of the compiled SQL. */
const maxProgram = 25_000;
/** How many of them can each read the longest value in about a quarter of a second. SQLite looks at the time only where a loop turns. */
const fullProgram = 1500;
const operationsPerLook = 200;

const onlySelect = "the SQL must be one read-only SELECT";
const systemTables = "the SQL may not read system tables";

const Action = { read: 20, select: 21, function: 31, recursive: 33 } as const;

/** An analyst's SQL, compiled and found harmless. */
export interface Query {
  readonly statement: Statement;
  readonly tables: ReadonlySet<Table>;
  /** Bounds a value while it runs. */
  readonly longestValue: number;
}

const quote = (name: string): string => `"${name.replaceAll('"', '""')}"`;

/** A private database, with all that confines the SQL. After a limit has stopped it, it must be dropped. */
export class Database {
  readonly machine: Machine;
  readonly #connection: Connection;
  readonly #functions: Functions;
  readonly #byRootPage = new Map<Cell, Table>();
  /** Set while the analyst's SQL is compiled or run. */
  #guarded = false;
  #refusal: string | undefined;

  constructor(engine: Engine, tables: readonly Table[], memory: number) {
    const machine = (this.machine = new Machine(engine, memory));
    const connection = (this.#connection = new Connection(machine));
    const { api } = machine;
    for (const sql of ["PRAGMA page_size = 4096", "PRAGMA temp_store = memory", "BEGIN"]) connection.each(sql);
    // A primary key would refuse two rows with one id, which the store accepts.
    for (const t of tables) connection.each(`CREATE TABLE ${quote(t.name)} (${t.columns.map((c) => `${quote(c.name)} ${c.type}`).join()})`);
    const inOrder = [...tables];
    connection.each("SELECT rootpage FROM sqlite_schema ORDER BY rowid", (row) => {
      const table = inOrder.shift();
      if (table) this.#byRootPage.set(row.cell(0), table);
    });

    // json_each and json_tree come back when they are named.
    check(api.sqlite3_drop_modules(connection.handle, 0));
    addSeries(connection);
    addCollations(connection);
    this.#functions = new Functions(connection);
    const authorize = (_: number, action: number, subject: Pointer, name: Pointer) => {
      const refusal = this.#guarded ? refuse(action, machine.textAt(subject), machine.textAt(name)) : undefined;
      this.#refusal = refusal ?? this.#refusal;
      return refusal !== undefined;
    };
    check(api.sqlite3_set_authorizer(connection.handle, machine.callback(6, "int", authorize), 0));
    const look = machine.callback(1, "int", () => machine.checkTime());
    api.sqlite3_progress_handler(connection.handle, operationsPerLook, look, 0);
    connection.limit(Limit.length, maxValueBytes);
    connection.limit(Limit.operations, maxProgram);
    connection.limit(Limit.attached, 0);
  }

  insert(table: Table, rows: Iterable<readonly Cell[]>): void {
    const statement = this.#connection.prepare(`INSERT INTO ${quote(table.name)} VALUES (${table.columns.map(() => "?").join()})`);
    for (const row of rows) {
      statement.start(row);
      statement.step();
    }
    statement.close();
  }

  /** Throws an SqlFault for SQL that is wrong or not allowed. */
  compile(written: string, time: number): Query {
    const size = toUtf8(written).length;
    if (size > maxSqlBytes) throw new SqlFault(`the SQL has ${size} bytes, over the limit of ${maxSqlBytes}`);
    if (written.includes("\0")) throw new SqlFault("the SQL holds a NUL byte");
    const sql = withComposedStrings(written);
    this.#functions.checkPaths(sql);
    return this.#guard(time, () => {
      const [statement, tail] = reworded(
        () => this.#connection.prepareFirst(sql),
        () => this.#refusal,
      );
      if (!statement) throw new SqlFault("the SQL is empty");
      try {
        return this.#inspect(statement, sql, tail);
      } catch (error) {
        if (error instanceof SqlFault) statement.close();
        throw error;
      }
    });
  }

  /** Calls visit at each row of the result, and returns the deadline. */
  run({ statement, longestValue }: Query, now: number, time: number, visit: () => void): number {
    this.#functions.now = now;
    this.#connection.limit(Limit.length, longestValue);
    statement.start();
    return this.#guard(time, () => {
      while (statement.step()) {
        this.machine.checkTime();
        visit();
      }
      return this.machine.deadline;
    });
  }

  #guard<T>(time: number, work: () => T): T {
    this.#guarded = true;
    this.#refusal = undefined;
    this.machine.deadline = performance.now() + time;
    try {
      return work();
    } finally {
      this.#guarded = false;
      this.machine.deadline = Infinity;
      this.#connection.limit(Limit.length, maxValueBytes);
    }
  }

  #inspect(statement: Statement, sql: string, tail: string): Query {
    const { api } = this.machine;
    // Comments and semicolons may follow the statement. They compile to nothing.
    const second = `${onlySelect}, but a second statement follows`;
    const [next] = reworded(
      () => this.#connection.prepareFirst(tail),
      () => second,
    );
    next?.close();
    if (next) throw new SqlFault(second);
    if (!api.sqlite3_stmt_readonly(statement.handle) || !api.sqlite3_column_count(statement.handle)) throw new SqlFault(onlySelect);
    if (api.sqlite3_bind_parameter_count(statement.handle)) throw new SqlFault("the SQL has a parameter, which nothing would fill");

    // The tables are read from the compiled program. The authorizer would miss one that is only in a USING or NATURAL join.
    const [opcode, rootPage] = [1, 3];
    const opened = new Set<Cell>();
    let operations = 0;
    const visit = (row: Statement) => {
      operations++;
      if (row.cell(opcode) === "OpenRead") opened.add(row.cell(rootPage));
    };
    reworded(
      () => this.#connection.each(`EXPLAIN ${sql.replace(/^[; \t\r\n]+/, "")}`, visit),
      () => onlySelect,
    );
    const tables = new Set<Table>();
    for (const page of opened) {
      const table = this.#byRootPage.get(page);
      if (!table) throw new SqlFault(systemTables);
      tables.add(table);
    }
    return { statement, tables, longestValue: Math.floor((maxValueBytes * fullProgram) / Math.max(operations, fullProgram)) };
  }
}

/** Does some work, and gives a fault in it better words if there are any. */
function reworded<T>(work: () => T, words: () => string | undefined): T {
  try {
    return work();
  } catch (error) {
    throw error instanceof SqlFault ? new SqlFault(words() ?? error.message) : error;
  }
}

/** Allows what a SELECT needs, and says why not for anything else. */
function refuse(action: number, subject: string, name: string): string | undefined {
  switch (action) {
    case Action.select:
    case Action.recursive:
      return undefined;
    case Action.function:
      return allowedFunctions.has(fold(name)) ? undefined : `the SQL may not call ${name}`;
    case Action.read:
      return /^(sqlite|pragma)_/i.test(subject) ? systemTables : undefined;
    default:
      return onlySelect;
  }
}
