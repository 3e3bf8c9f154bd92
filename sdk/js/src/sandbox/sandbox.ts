// Runs an analyst's SQL over one device's rows. The SQL never touches the store: it runs in a private in-memory database
// that holds a copy of the window's rows, so there is nothing else for it to find.
import type { Cell, Value } from "../base/value.js";
import type { Table } from "../schema/schema.js";
import { Database, type Query } from "./database.js";
import { Defaults } from "./defaults.js";
import { explained, SqlFault, SqlStopped, stoppedBy } from "./errors.js";
import { intake } from "./intake.js";
import type { Engine } from "./machine.js";

export { SqlFault, SqlStopped } from "./errors.js";
export { compileSqlite, type Engine } from "./machine.js";

/** They bound one query. */
export interface Limits {
  /** For describe. Each run is given its own. */
  time: number;
  /** In bytes, for the copied rows, SQLite's work and the sink together. */
  memory: number;
  /** In the result. */
  rows: number;
}

/** Some stored rows of one table. */
export interface Page {
  /** For each of the table's columns, its default when these rows were recorded, or "". */
  readonly defaults: readonly string[];
  /** A value that is undefined was left out, and takes its default as of `at`. */
  readonly rows: readonly { readonly at: number; readonly values: readonly (Value | undefined)[] }[];
}

export type Source = (table: Table) => AsyncIterable<Page>;

/** Takes a query's result. */
export interface Sink {
  /** The row is the sink's to keep. */
  add(row: readonly Cell[]): void;
  /** The bytes that it holds. */
  held(): number;
}

export interface RunOptions<S extends Sink> {
  /** The SQL's 'now', in Unix milliseconds. */
  readonly now: number;
  /** For running the SQL. Compiling has as long again, and copying the rows does not count. */
  readonly time: number;
  /** Makes an empty sink. A query that needs much memory may start again, once, with a new sink and its whole time. */
  readonly sink: () => S;
}

/** A database, and what it has been used for. */
interface Session {
  readonly database: Database;
  readonly loaded: Set<Table>;
  /** The SQL that it was opened for, until it has done more than compile that. */
  newFor: string | undefined;
  compiled?: { readonly sql: string; readonly query: Query } | undefined;
}

/** It serves one call at a time. */
export class Sandbox {
  readonly #engine: Engine;
  readonly #tables: readonly Table[];
  readonly #limits: Limits;
  #source: Source | undefined;
  #session: Session | undefined;

  constructor(engine: Engine, tables: readonly Table[], limits: Limits) {
    this.#engine = engine;
    this.#tables = tables;
    this.#limits = { ...limits, memory: Math.min(Math.max(limits.memory, 1 << 20), 1 << 30) };
  }

  /** Replaces the rows. Each table is read when a query first needs it, and kept for the next. */
  use(source: Source): void {
    this.#source = source;
    if (this.#session?.loaded.size) this.close();
  }

  /** Returns the names of the result's columns. It reads no rows, so its outcome says nothing about them. */
  describe(sql: string): Promise<string[]> {
    return this.#asIfNew(sql, (session) => explained(() => compile(session, sql, this.#limits.time).statement.columns()));
  }

  /**
   * Passes the result's columns at the given positions to a sink. Returns the sink, and when the SQL's time ends, by
   * performance.now(). It throws an SqlFault as describe does, an SqlStopped, or the source's own error.
   */
  run<S extends Sink>(sql: string, columns: readonly number[], options: RunOptions<S>): Promise<{ deadline: number; sink: S }> {
    return this.#asIfNew(sql, async (session, memory) => {
      const { database } = session;
      const { machine } = database;
      const query = explained(() => compile(session, sql, options.time));
      session.newFor = undefined;
      for (const table of query.tables) await this.#load(session, table);

      const sink = options.sink();
      let rows = 0;
      const take = () => {
        if (++rows > this.#limits.rows) throw new SqlStopped("rows");
        sink.add(columns.map((column) => query.statement.cell(column)));
        machine.room = memory - sink.held();
        if (machine.heap > machine.room) throw new SqlStopped("memory");
      };
      return { deadline: explained(() => database.run(query, options.now, options.time, take)), sink };
    });
  }

  /** Lets go of the sandbox's memory. It can be used again. */
  close(): void {
    this.#session = undefined;
  }

  /**
   * Makes the outcome of some work what it would be in a new database. In a used one, what earlier queries left would decide
   * whether a query near the limit fits. So there it gets half of the memory, and if that is too little it runs again in a new one.
   */
  async #asIfNew<T>(sql: string, work: (session: Session, memory: number) => T | Promise<T>): Promise<T> {
    const { memory } = this.#limits;
    const attempt = async (session: Session, room: number) => {
      try {
        session.database.machine.room = room;
        return await work(session, room);
      } catch (error) {
        if (!(error instanceof SqlFault)) this.close();
        throw error;
      }
    };
    if (this.#session?.newFor === sql) return attempt(this.#session, memory);
    if (this.#session && this.#session.database.machine.heap <= memory / 2) {
      this.#session.newFor = undefined;
      try {
        return await attempt(this.#session, memory / 2);
      } catch (error) {
        if (!stoppedBy(error, "memory")) throw error;
      }
    }
    this.close();
    this.#session = { database: explained(() => new Database(this.#engine, this.#tables, memory)), loaded: new Set(), newFor: sql };
    return attempt(this.#session, memory);
  }

  async #load({ database, loaded }: Session, table: Table): Promise<void> {
    if (loaded.has(table) || !this.#source) return;
    loaded.add(table);
    const defaults = new Defaults(this.#engine);
    const take = intake(table);
    // A row at a time, because defaults can make rows far larger than their page.
    function* rowsOf(page: Page) {
      for (const { at, values } of page.rows) {
        const row = defaults.fill(page.defaults, values, table.columns.length, at);
        take(row);
        yield row;
      }
    }
    for await (const page of this.#source(table)) explained(() => database.insert(table, rowsOf(page)));
  }
}

function compile(session: Session, sql: string, time: number): Query {
  if (session.compiled?.sql === sql) return session.compiled.query;
  session.compiled?.query.statement.close();
  session.compiled = undefined;
  const query = session.database.compile(sql, time);
  session.compiled = { sql, query };
  return query;
}
