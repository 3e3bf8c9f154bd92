import { type Cell, maxValueBytes } from "../base/value.js";
import { Code, Limit, type Pointer } from "./api.js";
import { SqlFault, SqlStopped } from "./errors.js";
import type { Machine } from "./machine.js";
import { bind, borrow, type Borrowed, own, type Span } from "./values.js";

export function check(code: number): void {
  if (code !== Code.ok) throw new SqlStopped(code === Code.noMemory ? "memory" : "failed");
}

/** An in-memory database. It ends with its machine. */
export class Connection {
  readonly handle: Pointer;
  readonly #out: Pointer;

  constructor(readonly machine: Machine) {
    this.#out = machine.allocate(8);
    check(machine.withText(":memory:", (name) => machine.api.sqlite3_open(name, this.#out)));
    this.handle = machine.pointerAt(this.#out);
  }

  limit(which: number, value: number): void {
    this.machine.api.sqlite3_limit(this.handle, which, value);
  }

  /** Compiles the first statement of some SQL, if it has one, and returns the text after it. */
  prepareFirst(sql: string): [Statement | undefined, string] {
    const { machine } = this;
    const [code, tail] = machine.withText(sql, (text): [number, string] => [
      machine.api.sqlite3_prepare_v2(this.handle, text, -1, this.#out, this.#out + 4),
      machine.textAt(machine.pointerAt(this.#out + 4)),
    ]);
    if (code === Code.noMemory) throw new SqlStopped("memory");
    if (code !== Code.ok) throw new SqlFault(machine.textAt(machine.api.sqlite3_errmsg(this.handle)));
    const handle = machine.pointerAt(this.#out);
    return [handle ? new Statement(machine, handle) : undefined, tail];
  }

  prepare(sql: string): Statement {
    const [statement] = this.prepareFirst(sql);
    if (!statement) throw new SqlFault("the SQL is empty");
    return statement;
  }

  /** Runs one statement, and shows it to visit at each row. */
  each(sql: string, visit?: (row: Statement) => void): void {
    const statement = this.prepare(sql);
    while (statement.step()) visit?.(statement);
    statement.close();
  }
}

export class Statement {
  constructor(
    readonly machine: Machine,
    readonly handle: Pointer,
  ) {}

  /** Goes back to the start, with these parameters. */
  start(values: readonly (Cell | Span)[] = []): void {
    this.machine.api.sqlite3_reset(this.handle);
    values.forEach((value, i) => check(bind(this.machine, this.handle, i + 1, value)));
  }

  step(): boolean {
    const code = this.machine.api.sqlite3_step(this.handle);
    if (code !== Code.row && code !== Code.done) check(code);
    return code === Code.row;
  }

  borrow(column: number): Borrowed {
    return borrow(this.machine, this.machine.api.sqlite3_column_value(this.handle, column));
  }

  cell(column: number): Cell {
    return own(this.machine, this.borrow(column));
  }

  columns(): string[] {
    const { machine, handle } = this;
    const length = machine.api.sqlite3_column_count(handle);
    return Array.from({ length }, (_, i) => machine.textAt(machine.api.sqlite3_column_name(handle, i)));
  }

  close(): void {
    this.machine.api.sqlite3_finalize(this.handle);
  }
}

/** An empty database that still has the functions which the sandbox replaces, so that their meaning is SQLite's own. */
export class Plain {
  #connection: Connection | undefined;
  #last: Statement | undefined;
  readonly #statements = new Map<string, Statement>();

  constructor(readonly machine: Machine) {}

  /** The result is good until the next call. The list is the SQL for the arguments, each after a comma. */
  call(name: string, args: readonly (Cell | Span)[], list = ",?".repeat(args.length)): Borrowed {
    if (!this.#connection) {
      this.#connection = new Connection(this.machine);
      this.#connection.limit(Limit.length, maxValueBytes);
      this.#connection.limit(Limit.likePattern, 1000);
    }
    if (this.#last) {
      this.#last.start();
      this.machine.api.sqlite3_clear_bindings(this.#last.handle);
    }
    let statement = this.#statements.get(name + list);
    if (!statement) this.#statements.set(name + list, (statement = this.#connection.prepare(`SELECT "${name}"(${list.slice(1)})`)));
    this.#last = statement;
    statement.start(args);
    return statement.step() ? statement.borrow(0) : null;
  }
}
