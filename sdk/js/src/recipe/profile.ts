// A profile reports what a recipe's limits do to a device's rows, as parts of one wide block among which it divides its share.

import { sha256 } from "@noble/hashes/sha2.js";
import { join, toUtf8 } from "../base/bytes.js";
import type { Cell } from "../base/value.js";
import { Model } from "../gen/pawpaw/plan/v1/plan_pb.js";
import { Profile } from "../gen/pawpaw/recipe/v1/recipe_pb.js";
import { type Ladder, split } from "./ladder.js";
import { bitsOf, fromBits, round } from "./numbers.js";
import { type Entry, single, type Slot } from "./payload.js";
import { modelName } from "./plan.js";
import { type Random, viewOf } from "./random.js";
import type { Rows } from "./rows.js";
import { KeySample } from "./sample.js";
import type { Scheme } from "./scheme.js";
import { block, type Shape } from "./shape.js";
import type { Column, Spec } from "./spec.js";
import { bytesOf, declaredKey, type Key, keyIndex, numberOf } from "./values.js";

/** What a device adds to one part. */
const partShare = 1 << 14;

/** A row is kept as it is, kept and clamped, dropped by the limits, or has no key. */
const fates = 4;
const countRungs = 21;
const sketchSlots = 256;

/** A census holds this many keys, and estimates a greater number to about 3%. */
const censusKeys = 1024;

/** The block starts with a ladder for each fate. With dimensions, those of the keys and of the largest key's rows follow. */
const ladder = (i: number): Ladder => ({ first: i * countRungs, least: 0, rungs: countRungs });
const sketchStart = ladder(fates + 2).first;

/** Sorts a column's values by sign and size. Its first slot is for zero. */
class Scale {
  readonly slots: number;
  private readonly positive: number[];
  private readonly negative: number[];

  constructor(
    { low, high, unbounded }: Column,
    /** The column's position in a row. */
    readonly input: number,
    private readonly first: number,
  ) {
    const edges = (near: number, far: number): number[] => {
      const all = Array.from({ length: 21 }, (_, i) => [1, 2, 5].map((digit) => Number(`${digit}e${i - 6}`))).flat();
      // A value at a bound is within it, so the edge of the bound that is nearer zero comes just before it.
      if (!unbounded) all.push(near > 0 ? fromBits(bitsOf(near) - 1n) : 0, far);
      return [...new Set(all)].filter((edge) => edge > 0).sort((a, b) => a - b);
    };
    this.positive = edges(low, high);
    this.negative = edges(-high, -low);
    this.slots = 1 + this.positive.length + this.negative.length;
  }

  slot(x: number): number {
    if (x === 0) return this.first;
    const edges = x > 0 ? this.positive : this.negative;
    const below = edges.filter((edge) => edge < Math.abs(x)).length;
    return this.first + 1 + (x > 0 ? 0 : this.positive.length) + Math.min(below, edges.length - 1);
  }
}

export class ProfileScheme implements Scheme {
  readonly shape: Shape;
  readonly scales: Scale[] = [];
  readonly hasSketch: boolean;
  readonly fateShare: number;

  constructor(
    readonly spec: Spec,
    kind: Profile,
  ) {
    const { model } = spec.privacy;
    const alone = kind === Profile.ALONE;
    if (!alone && kind !== Profile.COMPANION) throw new Error("the recipe has a profile that this build does not know");
    if (model !== Model.CENTRAL_DP && model !== Model.NO_DP) throw new Error(`${modelName(model)} cannot have a profile`);
    const { dimensions } = spec.keys;
    this.hasSketch = alone && dimensions > 0;
    let slots = (dimensions > 0 ? sketchStart : ladder(fates).first) + (this.hasSketch ? sketchSlots : 0);
    spec.columns.forEach((column, i) => {
      if (!column.numeric) return;
      const scale = new Scale(column, dimensions + i, slots);
      this.scales.push(scale);
      slots += scale.slots;
    });
    const parts = (dimensions > 0 ? 2 : 0) + (this.hasSketch ? 1 : 0) + this.scales.length;
    this.fateShare = partShare * (alone ? 1 : Math.max(4 * parts, 1));
    const blocks = [
      block(slots, this.fateShare + parts * partShare, { slotBound: this.fateShare, weight: 20, maxNonzero: 2 * (fates + parts) }),
    ];
    // This counts the keys that are kept. With one row a key, they are the rows that are kept.
    if (!alone && spec.maxRows > 1) blocks.push(block(1, spec.maxKeys));
    this.shape = { domainSize: 1, maxKeyBytes: 0, maxKeys: 1, blocks };
  }

  /** The entry is left to the census, so that a device whose SQL failed has none. */
  entries(): Entry[] {
    return [];
  }
}

/** Sees a device's rows before the limits do, and makes a profile's entry. */
export class Census {
  readonly keys: KeySample;
  /** A uniformly random number of each scale's column, which has had so many. */
  private readonly picks: { readonly scale: Scale; value: number; had: number }[];

  constructor(
    private readonly profile: ProfileScheme,
    private readonly random: Random,
  ) {
    this.keys = new KeySample(censusKeys, random);
    this.picks = profile.scales.map((scale) => ({ scale, value: 0, had: 0 }));
  }

  add(key: Key, row: readonly Cell[]): void {
    this.keys.add(key);
    for (const pick of this.picks) {
      const x = numberOf(row[pick.scale.input] ?? null);
      if (!Number.isNaN(x) && this.random.below(++pick.had) === 0) pick.value = x;
    }
  }

  /** Takes what the limits left of the same rows. */
  entry(rows: Rows): Entry {
    const slots = [...this.fateSlots(rows), ...this.keySlots(rows)];
    for (const { scale, value, had } of this.picks) if (had > 0) slots.push([scale.slot(value), partShare]);
    return { key: declaredKey(0), slots: (i) => (i === 0 ? slots : single(rows.kept.groups.length)) };
  }

  private fateSlots({ kept, count, keyless }: Rows): Slot[] {
    const { fateShare, spec } = this.profile;
    if (count === 0) return [];
    let clamped = 0;
    for (const { data } of kept.groups) for (let start = 0; start < data.length; start += spec.width) clamped += data[start] ?? 0;
    const keptRows = kept.numbers / spec.width;
    // Rounding the running total keeps the parts from adding up to more than the share.
    const totals = [keptRows - clamped, keptRows, count - keyless, count].map((n) => round((fateShare * n) / count));
    return totals.flatMap((total, fate) => split(ladder(fate), count, total - (totals[fate - 1] ?? 0)));
  }

  private keySlots({ kept }: Rows): Slot[] {
    const { groups } = this.keys;
    const chosen = this.random.among(kept.groups);
    if (!chosen || this.profile.spec.keys.dimensions === 0) return [];
    return [
      ...split(ladder(fates), this.keys.count(), partShare),
      ...split(ladder(fates + 1), Math.max(...groups.map((group) => group.seen)), partShare),
      ...(this.profile.hasSketch ? [this.sketchSlot(chosen.key)] : []),
    ];
  }

  /** Keys that share a slot have random signs, so that the many small ones cancel. */
  private sketchSlot(key: Key): Slot {
    const { keys, queryId } = this.profile.spec;
    if (keys.domainSize > 0 && keys.domainSize <= sketchSlots) return [sketchStart + keyIndex(key), partShare];
    const hash = viewOf(sha256(join([toUtf8("pawpaw/v1 profile"), queryId, bytesOf(key)])));
    return [sketchStart + hash.getUint8(0), hash.getUint8(1) & 1 ? -partShare : partShare];
  }
}
