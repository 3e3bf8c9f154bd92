// The scheme of centralDP and noDP: a device adds its measures to each of its keys.

import { Model } from "../gen/pawpaw/plan/v1/plan_pb.js";
import { Aggregation } from "../gen/pawpaw/recipe/v1/recipe_pb.js";
import { flatBuckets, newAxis } from "./axis.js";
import { centredGrid, digitsFor, type Grid, onGrid, plainGrid, sumSteps } from "./grid.js";
import { split } from "./ladder.js";
import { pow10 } from "./numbers.js";
import { single, type Slot } from "./payload.js";
import { sketchSlots } from "./rows.js";
import type { Group } from "./sample.js";
import type { Scheme } from "./scheme.js";
import { type Block, block, maxNorm } from "./shape.js";
import type { Column, Metric, Spec } from "./spec.js";

/** One block, and what a device adds to it for one key. */
export interface Measure {
  readonly block: Block;
  slots(group: Group): Slot[];
}

export function additive(spec: Spec): Scheme {
  const measures = measuresOf(spec);
  const { domainSize, maxKeyBytes } = spec.keys;
  return {
    shape: { domainSize, maxKeyBytes, maxKeys: spec.maxKeys, blocks: measures.map((m) => m.block) },
    entries: (groups) => groups.map((group) => ({ key: group.key, slots: (i) => measures[i]?.slots(group) ?? [] })),
  };
}

export function measuresOf(spec: Spec): Measure[] {
  const measures = new Measures(spec);
  for (const metric of spec.metrics) measures.ask(metric);
  return [...measures.byName.values()];
}

const [treeBranching, treeLevels] = [4, 6];

/** Up to this many whole numbers, one level has the least noise. */
const flatTree = 16;

/** The fewest digits of a grid for squares or products. */
const coarsest = -40;

/** The ladders of a column with no bounds reach from about 1e-12 to the largest 64-bit integer. Slot 0 is for NULL. */
const positives = { first: 1, least: -40, rungs: 104 };
const negatives = { ...positives, first: 1 + positives.rungs };

class Measures {
  /** Metrics share a measure of the same name, and so its part of the budget. */
  readonly byName = new Map<string, Measure>();
  private readonly noiseless: boolean;

  constructor(private readonly spec: Spec) {
    this.noiseless = spec.privacy.model === Model.NO_DP;
  }

  ask({ kind, column, denominator, name }: Metric): void {
    if (!column) {
      // With one row a key, the count of rows is the device count.
      if (this.spec.maxRows > 1) this.total("rows", 1, () => 1);
    } else if (denominator) this.ratio(column, denominator, name);
    else if (kind === Aggregation.COUNT) this.values(column);
    else if (kind === Aggregation.SUM || kind === Aggregation.MEAN) this.sum(column);
    else if (kind === Aggregation.VARIANCE) this.variance(column);
    else if (kind === Aggregation.DISTINCT) this.sketch(column);
    else this.levels(column, flatBuckets(this.spec, kind));
  }

  private add(name: string, block: Block, slots: Measure["slots"]): void {
    if (!this.byName.has(name)) this.byName.set(name, { block, slots });
  }

  private has(kind: Aggregation, column: Column): boolean {
    return this.spec.metrics.some((m) => m.kind === kind && m.column === column);
  }

  /** Passes on one place of each kept row, where it is not NULL. */
  private each({ data }: Group, place: number, take: (x: number) => void): void {
    for (let at = place; at < data.length; at += this.spec.width) {
      const x = data[at] ?? NaN;
      if (!Number.isNaN(x)) take(x);
    }
  }

  /** Adds a measure of one slot. The row that starts at some place of the data adds a part within ±bound, or NaN for nothing. */
  private total(name: string, bound: number, part: (data: readonly number[], start: number) => number): void {
    this.add(name, block(1, bound * this.spec.maxRows), ({ data }) => {
      let sum = 0;
      for (let start = 0; start < data.length; start += this.spec.width) sum += part(data, start) || 0;
      return single(sum);
    });
  }

  private gridTotal(what: string, { name, place }: Column, grid: Grid, f = (x: number): number => x): void {
    this.total(`${what} ${name}`, grid.bound, (data, start) => onGrid(grid, f(data[start + place] ?? NaN)));
  }

  /** Returns how many rows are in each slot, up to some most. */
  private tally(group: Group, place: number, most: number, slotOf: (x: number) => number): Slot[] {
    const counts = new Map<number, number>();
    this.each(group, place, (x) => {
      const slot = slotOf(x);
      counts.set(slot, Math.min((counts.get(slot) ?? 0) + 1, most));
    });
    return [...counts].sort((a, b) => a[0] - b[0]);
  }

  private values({ name, place }: Column): void {
    this.total(`values ${name}`, 1, (data, start) => (Number.isNaN(data[start + place]) ? 0 : 1));
  }

  /** A mean's measures give the sum too. Without noise, its count tells NULL from zero. */
  private sum(c: Column): void {
    if (c.unbounded) this.ladders(c);
    else if (this.noiseless || this.has(Aggregation.MEAN, c) || this.has(Aggregation.VARIANCE, c)) this.mean(c);
    else this.gridTotal("plain", c, plainGrid(c.low, c.high));
  }

  private mean(c: Column): Grid {
    const grid = centredGrid(c.low, c.high);
    this.values(c);
    this.gridTotal("centred", c, grid);
    return grid;
  }

  private variance(c: Column): void {
    const mean = this.mean(c);
    const [middle, half] = [(c.low + c.high) / 2, (c.high - c.low) / 2];
    // Noise swamps anything finer than 1e8 steps. Without noise, take all the digits that fit.
    const steps = this.noiseless ? maxNorm / 10 / this.spec.maxRows : 1e8;
    this.gridTotal("squares", c, centredGrid(0, half * half, digitsFor(half * half, steps, coarsest)), (x) => {
      // Square the value as the mean sees it, or its rounding error would not cancel.
      const distance = mean.origin + (onGrid(mean, x) + mean.offset) / mean.scale - middle;
      return distance * distance;
    });
  }

  private ratio(x: Column, y: Column, name: string): void {
    this.sum(x);
    this.sum(y);
    if (!this.has(Aggregation.VARIANCE, x) || !this.has(Aggregation.VARIANCE, y)) return;
    const largest = Math.max(-x.low, x.high) * Math.max(-y.low, y.high);
    const digits = digitsFor(largest, Math.min(sumSteps, maxNorm / 10 / this.spec.maxRows), coarsest);
    const grid = { origin: 0, scale: pow10(digits), offset: 0, bound: Math.ceil(largest / pow10(-digits)) };
    this.total(`products ${name}`, grid.bound, (data, start) =>
      onGrid(grid, (data[start + x.place] ?? NaN) * (data[start + y.place] ?? NaN)),
    );
  }

  private ladders(c: Column): void {
    if (this.noiseless || (this.spec.maxRows > 1 && this.has(Aggregation.MEAN, c))) this.values(c);
    const share = this.noiseless ? maxNorm : 2 ** 19;
    this.add(`ladders ${c.name}`, block(1 + 2 * positives.rungs, share, { maxNonzero: 2 }), (group) => {
      let [sum, values] = [0, 0];
      this.each(group, c.place, (x) => {
        sum += x;
        values++;
      });
      return values === 0 ? single(share) : split(sum < 0 ? negatives : positives, Math.abs(sum), share);
    });
  }

  private sketch({ name, sketchPlace }: Column): void {
    const bitmap = block(sketchSlots, Math.min(this.spec.maxRows, sketchSlots), { slotBound: 1, weight: 9, presence: true });
    this.add(`sketch ${name}`, bitmap, (group) => this.tally(group, sketchPlace, 1, (slot) => slot));
  }

  /** Adds a flat histogram, or with no buckets a tree of them. A few whole numbers need only a small tree. */
  private levels(c: Column, flat: number): void {
    const axis = newAxis(this.spec, c, flat || treeBranching ** treeLevels - (c.whole ? 1 : 0));
    const sizes = [flat > 0 || axis.buckets <= flatTree ? axis.buckets : treeBranching];
    let leaves = Math.max(...sizes);
    while (leaves < axis.buckets) sizes.push((leaves *= treeBranching));
    const { maxRows } = this.spec;
    for (const slots of sizes) {
      this.add(`level ${slots} ${axis.buckets} ${c.name}`, block(slots, maxRows, { weight: 1 / sizes.length }), (group) =>
        this.tally(group, c.place, maxRows, (x) => Math.floor(axis.bucket(x) / (leaves / slots))),
      );
    }
  }
}
