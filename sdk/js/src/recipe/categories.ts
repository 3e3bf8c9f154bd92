// The schemes of localDP and sampleAndThreshold, under which a device reports one category: a key, and one of that key's cells.

import { Aggregation } from "../gen/pawpaw/recipe/v1/recipe_pb.js";
import { flatBuckets, newAxis } from "./axis.js";
import type { Slot } from "./payload.js";
import type { Random } from "./random.js";
import type { Group } from "./sample.js";
import type { Scheme } from "./scheme.js";
import { block, type Shape } from "./shape.js";
import type { Column, Spec } from "./spec.js";
import { sampleRate } from "./threshold.js";
import { declaredKey, type Key, keyIndex } from "./values.js";

/** Sorts a column's value into one of a run of cells. */
interface Question {
  readonly column: Column;
  readonly first: number;
  /** The id of its axis, if the cells are buckets. */
  readonly axis: string | undefined;
  cell(x: number, random: Random): number;
}

class Categories {
  /** The number for each key. The last stands for a NULL answer, or no question. */
  readonly cells: number;
  private readonly questions: Question[] = [];

  constructor(private readonly spec: Spec) {
    const { questions } = this;
    let first = 0;
    const ask = (column: Column, cells: number, cell: Question["cell"], axis?: string): void => {
      questions.push({ column, first, axis, cell });
      first += cells;
    };
    for (const { kind, column } of spec.metrics) {
      if (!column || kind === Aggregation.COUNT) continue;
      if (kind === Aggregation.MEAN) {
        // It rounds up with the chance that leaves the mean unbiased.
        ask(column, 2, (x, random) => (random.fraction() * (column.high - column.low) < x - column.low ? 1 : 0));
        continue;
      }
      const axis = newAxis(spec, column, flatBuckets(spec, kind));
      if (!questions.some((q) => q.column === column && q.axis === axis.id)) ask(column, axis.buckets, (x) => axis.bucket(x), axis.id);
    }
    // Counts go last, because any other question about the column answers them too.
    for (const { column } of spec.metrics) if (column && !questions.some((q) => q.column === column)) ask(column, 1, () => 0);
    this.cells = first + 1;
  }

  /** Returns a device's category, if it has one. Choosing among all its places, empty ones too, gives every key the same chance. */
  pick(groups: readonly Group[], random: Random): { key: Key; cell: number } | undefined {
    const group = groups[random.below(this.spec.maxKeys)];
    if (!group) return undefined;
    const question = random.among(this.questions);
    const x = (question && group.data[question.column.place]) ?? NaN;
    return { key: group.key, cell: question && !Number.isNaN(x) ? question.first + question.cell(x, random) : this.cells - 1 };
  }
}

/** The report has a slot for each category, and is private before it leaves. The last is "no data", so that is randomised too. */
export function local(spec: Spec, planned: Shape): Scheme {
  const categories = new Categories(spec);
  const slots = spec.keys.domainSize * categories.cells + 1;
  const odds = Math.exp(spec.privacy.epsilon);
  // Past this, a bit for each category has less variance than naming one. At a tie, as for 11 slots at ε = ln 3,
  // the last bit of exp would decide, so the plan does. Both ways are ε-private.
  const tie = 3 * odds + 2;
  const unary = Math.abs(slots / tie - 1) < 1e-12 ? planned.blocks[0]?.norm === slots : slots > tie;
  // Comparing with <= rounds the chance of a false answer up, so it never becomes zero.
  const respond = (truth: number, random: Random): Slot[] => {
    if (!unary) {
      const lies = random.fraction() <= (1 / (odds + (slots - 1))) * (slots - 1);
      return [[lies ? (truth + 1 + random.below(slots - 1)) % slots : truth, 1]];
    }
    const set: Slot[] = [];
    for (let slot = 0; slot < slots; slot++) {
      const u = random.fraction();
      if (slot === truth ? u < 0.5 : u <= 1 / (odds + 1)) set.push([slot, 1]);
    }
    return set;
  };
  return {
    shape: { domainSize: 1, maxKeyBytes: 0, maxKeys: 1, blocks: [block(slots, unary ? slots : 1, { slotBound: 1 })] },
    entries(groups, random) {
      const own = categories.pick(groups, random);
      const truth = own ? keyIndex(own.key) * categories.cells + own.cell : slots - 1;
      return [{ key: declaredKey(0), slots: () => respond(truth, random) }];
    },
  };
}

/** Each category is a key of its own, so that the enclave thresholds every count. A device that loses the toss sends an empty report. */
export function sampled(spec: Spec): Scheme {
  const categories = new Categories(spec);
  const { domainSize, maxKeyBytes } = spec.keys;
  return {
    shape: { domainSize: domainSize * categories.cells, maxKeyBytes: maxKeyBytes && maxKeyBytes + 4, maxKeys: 1, blocks: [] },
    entries(groups, random) {
      const own = categories.pick(groups, random);
      if (!own || random.fraction() >= sampleRate(spec.privacy.epsilon)) return [];
      const key = domainSize > 0 ? declaredKey(keyIndex(own.key) * categories.cells + own.cell) : own.key + declaredKey(own.cell);
      return [{ key, slots: () => [] }];
    },
  };
}
