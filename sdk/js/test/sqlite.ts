import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import type { Cell } from "../src/base/value.js";
import { compileSqlite, type Sink } from "../src/sandbox/sandbox.js";

export const engine = await compileSqlite(readFileSync(createRequire(import.meta.url).resolve("@sqlite.org/sqlite-wasm/sqlite3.wasm")));

/** The sink that keeps everything. */
export class Collector implements Sink {
  readonly rows: (readonly Cell[])[] = [];
  #held = 0;

  add(row: readonly Cell[]): void {
    this.rows.push(row);
    for (const cell of row) this.#held += 32 + (typeof cell === "string" || cell instanceof Uint8Array ? cell.length : 0);
  }

  held(): number {
    return this.#held;
  }
}
