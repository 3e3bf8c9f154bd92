import { sha256 } from "@noble/hashes/sha2.js";
import type { Cell } from "../base/value.js";
import type { KeyReader } from "./keys.js";
import { clamp } from "./numbers.js";
import { type Random, viewOf } from "./random.js";
import { KeySample } from "./sample.js";
import type { Spec } from "./spec.js";
import { bytesOf, canonical, type Key, numberOf, openKey } from "./values.js";

/** The distinct sketch is a bitmap in which each level is hit half as often as the one before. */
const [sketchBuckets, sketchLevels] = [4096, 24];
export const sketchSlots = sketchBuckets * sketchLevels;

/** Bounds a device's rows as they come. It holds only what a report may use: a uniformly random few keys, and few rows of each. */
export class Rows {
  readonly kept: KeySample;
  /** How many rows there were, and how many of them had no key. */
  count = 0;
  keyless = 0;
  private readonly keyOf: KeyReader;
  private sketchPrefix: ReturnType<typeof sha256.create> | undefined;

  constructor(
    private readonly spec: Spec,
    private readonly random: Random,
  ) {
    this.kept = new KeySample(spec.maxKeys, random);
    this.keyOf = spec.keys.newReader();
  }

  /** Returns the row's key, if it has one, whether or not the row is kept. */
  add(row: readonly Cell[]): Key | undefined {
    const { maxRows, width } = this.spec;
    const key = this.keyOf(row);
    this.count++;
    if (key === undefined) this.keyless++;
    const group = key === undefined ? undefined : this.kept.add(key);
    if (!group) return key;
    // Vitter's algorithm R.
    const at = group.seen <= maxRows ? group.seen - 1 : this.random.below(group.seen);
    if (group.seen <= maxRows) this.kept.numbers += width;
    if (at < maxRows) this.keep(row, group.data, at * width);
    return key;
  }

  /** Reduces a row to numbers within their bounds. It writes them in order, so that the array has no holes. */
  private keep(row: readonly Cell[], data: number[], start: number): void {
    const { columns, keys } = this.spec;
    data[start] = 0;
    columns.forEach((column, i) => {
      let cell = row[keys.dimensions + i] ?? null;
      let x = numberOf(cell);
      if (!column.numeric) {
        x = canonical(cell) === null ? NaN : 0;
      } else if (x < column.low || x > column.high) {
        cell = x = clamp(x, column.low, column.high);
        data[start] = 1;
      }
      data[start + column.place] = x;
      if (column.sketchPlace > 0) data[start + column.sketchPlace] = Number.isNaN(x) ? x : this.sketchSlot(cell);
    });
  }

  private sketchSlot(cell: Cell): number {
    // A hostile query's id can be megabytes long, so it is hashed once.
    this.sketchPrefix ??= sha256.create().update(bytesOf(openKey("pawpaw/v1 distinct") + openKey(this.spec.queryId)));
    const hash = viewOf(
      this.sketchPrefix
        .clone()
        .update(bytesOf(openKey(cell)))
        .digest(),
    );
    const bits = hash.getUint32(12) | (1 << (sketchLevels - 1));
    return (31 - Math.clz32(bits & -bits)) * sketchBuckets + (hash.getUint32(0) % sketchBuckets);
  }
}
