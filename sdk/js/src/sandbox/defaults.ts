import type { Cell, Value } from "../base/value.js";
import { Database, type Query } from "./database.js";
import { explained, SqlFault, SqlStopped, stoppedBy } from "./errors.js";
import { bytesOf, fits } from "./intake.js";
import type { Engine } from "./machine.js";

const [memory, time] = [4 << 20, 2000];

/** Matches an expression that may read the clock or draw a random number. */
const varies = /date|time|julianday|unixepoch|random/i;

/** Works out the defaults of columns. One may do what a query may, and sees no table. */
export class Defaults {
  readonly #engine: Engine;
  readonly #constants = new Map<string, Cell>();
  #open: { readonly database: Database; readonly queries: Map<string, Query> } | undefined;

  constructor(engine: Engine) {
    this.#engine = engine;
  }

  /** Returns a row in which each column that was left out has its default, unless that fails or makes the row too large. */
  fill(defaults: readonly string[], values: readonly (Value | undefined)[], width: number, at: number): Cell[] {
    const row: Cell[] = [];
    for (let i = 0; i < width; i++) {
      const value = values[i] ?? null;
      row.push(typeof value === "number" && !Number.isFinite(value) ? null : value);
    }
    for (let i = 0; i < width; i++) {
      const expression = defaults[i];
      if (!expression || values[i] !== undefined) continue;
      const value = (row[i] = this.#value(expression, at));
      if (!fits(row) && bytesOf(value) > 0) row[i] = null;
    }
    return row;
  }

  #value(expression: string, at: number): Cell {
    const known = this.#constants.get(expression);
    if (known !== undefined) return known;
    const { database, queries } = (this.#open ??= { database: new Database(this.#engine, [], memory), queries: new Map<string, Query>() });
    let value: Cell = null;
    let constant = !varies.test(expression);
    try {
      explained(() => {
        const query = queries.get(expression) ?? database.compile(`SELECT (${expression}\n)`, time);
        queries.set(expression, query);
        database.run(query, at, time, () => (value = query.statement.cell(0)));
      });
    } catch (error) {
      if (!(error instanceof SqlFault || error instanceof SqlStopped)) throw error;
      // One that breaks a limit is not tried again for each row.
      constant ||= !stoppedBy(error, "failed");
      if (stoppedBy(error, "time") || stoppedBy(error, "memory")) this.#open = undefined;
    }
    if (constant) this.#constants.set(expression, value);
    return value;
  }
}
