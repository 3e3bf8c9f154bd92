import { Code, type Pointer, Type, utf8 } from "./api.js";
import { callDate, dateFunctions } from "./clock.js";
import { check, type Connection, Plain } from "./connection.js";
import { SqlFault, SqlStopped, stoppedBy } from "./errors.js";
import { borrow, type Borrowed, give, Span } from "./values.js";

/** The functions that the SQL may call. It is the Go SDK's list, and a test keeps it so. */
export const allowedFunctions: ReadonlySet<string> = new Set(
  `abs char coalesce concat concat_ws format glob hex if ifnull iif instr length like likelihood likely lower
  ltrim max min nullif octet_length printf quote random randomblob replace round rtrim sign soundex substr
  substring trim typeof unhex unicode unistr unistr_quote unlikely upper zeroblob
  avg count group_concat string_agg sum total
  cume_dist dense_rank first_value lag last_value lead nth_value ntile percent_rank rank row_number
  current_date current_time current_timestamp date datetime julianday strftime time timediff unixepoch
  acos acosh asin asinh atan atan2 atanh ceil ceiling cos cosh degrees exp floor ln log log10 log2 mod pi pow
  power radians sin sinh sqrt tan tanh trunc
  -> ->> json json_array json_array_length json_error_position json_extract json_group_array json_group_object
  json_insert json_object json_quote json_remove json_replace json_set json_type json_valid`.split(/\s+/),
);

/** These take time in proportion to the product of their first two arguments' lengths, and SQLite cannot interrupt a function. */
const searches = { glob: [2], instr: [2], like: [2, 3], ltrim: [2], replace: [3], rtrim: [2], trim: [2], unhex: [2] };
/** Bounds that product, and so one call, to some milliseconds. */
const maxSearch = 1 << 22;

/** These search their first argument once for each path, all in one operation. */
const pathFunctions = ["json_extract", "json_insert", "json_remove", "json_replace", "json_set"];
/** The most that a call of one has without a look at the deadline, and the most that any call has. */
const [fewArguments, mostArguments] = [4, 1000];
/** Marks a function's result as JSON, which another then does not quote. */
const jsonSubtype = 0x4a;

const [deterministic, innocuous, readsSubtypes, givesSubtype] = [0x800, 0x200000, 0x100000, 0x1000000];

type Body = (args: Borrowed[], values: Pointer[]) => Borrowed;

/** Stands in for the functions of a connection that need a check or a clock, or that SQLite's wasm lacks. */
export class Functions {
  /** The SQL's 'now', in Unix milliseconds. */
  now = 0;
  readonly #connection: Connection;
  readonly #plain: Plain;
  #checkedArity = fewArguments;

  constructor(connection: Connection) {
    this.#connection = connection;
    this.#plain = new Plain(connection.machine);
    for (const [name, arities] of Object.entries(searches)) this.#define(name, arities, (args) => this.#search(name, args));
    for (const [name, [arity]] of Object.entries(dateFunctions)) {
      this.#define(name, [arity], (args) => callDate(this.#plain, this.now, name, args));
    }
    for (const name of ["log", "log10"]) this.#define(name, [1], (_, [x = 0]) => this.#log(x));
    this.#define("log", [2], (_, [base = 0, x = 0]) => this.#log(x, base));
    this.#define("soundex", [1], (_, [value = 0]) => this.#soundex(value));
  }

  /** Puts a check before each call in some SQL that may have many paths. A function is replaced for one arity at a time. */
  checkPaths(sql: string): void {
    const { api } = this.#connection.machine;
    const from = this.#checkedArity + 1;
    const to = Math.min(sql.split(",").length, mostArguments);
    if (to < from || !pathFunctions.some((name) => sql.toLowerCase().includes(name))) return;
    this.#checkedArity = to;
    const arities = Array.from({ length: to - from + 1 }, (_, i) => from + i);
    const isJson = (v: Pointer) => api.sqlite3_value_subtype(v) === jsonSubtype && api.sqlite3_value_type(v) === Type.text;
    for (const name of pathFunctions) {
      const body: Body = (args, values) => this.#plain.call(name, args, values.map((v) => (isJson(v) ? ",json(?)" : ",?")).join(""));
      this.#define(name, arities, body, true);
    }
  }

  #define(name: string, arities: readonly number[], body: Body, json = false): void {
    const { machine, handle } = this.#connection;
    const { api } = machine;
    const f = machine.callback(3, "void", (call: Pointer, count: number, list: Pointer) => {
      machine.checkTime();
      const values: Pointer[] = [];
      for (let i = 0; i < count; i++) values.push(machine.pointerAt(list + 4 * i));
      const args = values.map((value) => borrow(machine, value));
      try {
        give(machine, call, body(args, values));
        if (json) api.sqlite3_result_subtype(call, jsonSubtype);
      } catch (error) {
        if (!stoppedBy(error, "failed") && !(error instanceof SqlFault)) throw error;
        api.sqlite3_result_error_code(call, Code.error);
      }
    });
    const flags = utf8 | deterministic | innocuous | (json ? readsSubtypes | givesSubtype : 0);
    machine.withText(name, (text) => {
      for (const arity of arities) check(api.sqlite3_create_function(handle, text, arity, flags, 0, f, 0, 0));
    });
  }

  #search(name: string, args: Borrowed[]): Borrowed {
    const [a, b] = args;
    if (a instanceof Span && b instanceof Span && a.length * b.length > maxSearch) throw new SqlStopped("failed");
    // The Go SDK's SQLite is built so that a pattern matches no blob.
    const isBlob = (v?: Borrowed) => v instanceof Span && !v.isText;
    return (name === "like" || name === "glob") && (isBlob(a) || isBlob(b)) ? 0n : this.#plain.call(name, args);
  }

  /**
   * Follows the Go SDK, which takes no base under 1, and goes by the natural logarithm. That is off in the last digit at some
   * powers of ten, and so decides their bucket.
   */
  #log(x: Pointer, base?: Pointer): number | null {
    const { api } = this.#connection.machine;
    const ln = (value: Pointer) => {
      const y = api.sqlite3_value_double(value);
      return y === Infinity ? y : Number(this.#plain.call("ln", [y]) ?? NaN); // SQLite makes NaN NULL
    };
    if (api.sqlite3_value_numeric_type(base ?? x) > Type.real) return null;
    if (base === undefined) return ln(x) * Math.LOG10E;
    const divisor = ln(base);
    return divisor > 0 ? ln(x) / divisor : null;
  }

  #soundex(value: Pointer): Borrowed {
    const { machine } = this.#connection;
    const at = machine.api.sqlite3_value_text(value);
    const { bytes, scratch } = machine;
    bytes.set(soundex(at ? bytes.subarray(at, bytes.indexOf(0, at)) : new Uint8Array()), scratch);
    return new Span(true, scratch, 4);
  }
}

/** Returns four bytes, as SQLite does. After the first letter, it ignores the top bit of each byte. */
function soundex(text: Uint8Array): Uint8Array {
  const letter = (byte: number) => (byte | 0x20) - 0x61;
  const sound = (byte: number) => "01230120022455012623010202"[letter(byte & 0x7f)] ?? "0";
  const start = text.findIndex((byte) => letter(byte) >= 0 && letter(byte) < 26);
  const first = text[start];
  let code = first === undefined ? "?" : String.fromCharCode(first & ~0x20);
  let last = sound(first ?? 0);
  for (const byte of first === undefined ? [] : text.subarray(start)) {
    const next = sound(byte);
    if (next !== "0" && next !== last) code += next;
    if (code.length === 4) break;
    last = next;
  }
  return Uint8Array.from(code.padEnd(4, "0"), (c) => c.charCodeAt(0));
}
