// The noise that a device adds, from the platform's own generator, against the distributions that make it private.

import assert from "node:assert/strict";
import { test } from "node:test";
import { Model } from "../src/gen/pawpaw/plan/v1/plan_pb.js";
import { openPlan } from "../src/recipe/codec.js";
import { negativeBinomial } from "../src/recipe/distributed.js";
import { Random } from "../src/recipe/random.js";
import { KeySample } from "../src/recipe/sample.js";
import { block } from "../src/recipe/shape.js";
import { planOf } from "./plans.js";

const random = new Random();

/** By Bernstein's inequality each comparison fails with chance under 1e-9, and this file has fewer than 200. */
function assertChance(outcomes: readonly number[], holds: (x: number) => boolean, chance: number): void {
  const [n, logOdds] = [outcomes.length, Math.log(2e9)];
  const tolerance = Math.sqrt(2 * n * chance * (1 - chance) * logOdds) + (2 * logOdds) / 3;
  const count = outcomes.filter(holds).length;
  assert.ok(Math.abs(count - n * chance) <= tolerance, `${count} of ${n}, where ${n * chance} ± ${tolerance} were expected`);
}

const repeat = (n: number, draw: () => number): number[] => Array.from({ length: n }, draw);

test("whole numbers are uniform, also where a remainder would favour the low ones", () => {
  for (const n of [3, 3 * 2 ** 51]) {
    const draws = repeat(50_000, () => random.below(n));
    assertChance(draws, (x) => x < n / 3, 1 / 3);
    assertChance(draws, (x) => x % 3 === 2, 1 / 3);
  }
});

test("the shares of the fewest devices add up to discrete Laplace noise", () => {
  for (const [devices, decay] of [
    [1, 2],
    [4, 0.3],
    [20, 1e-9],
  ] as const) {
    const draw = negativeBinomial(1 / devices, decay);
    const sums = repeat(40_000, () => repeat(devices, () => draw(random) - draw(random)).reduce((a, b) => a + b));
    for (const scales of [0.01, 0.5, 1, 2, 4]) {
      const k = Math.ceil(scales / decay);
      const chance = Math.exp(-decay * k) / (1 + Math.exp(-decay));
      assertChance(sums, (z) => z >= k, chance);
      assertChance(sums, (z) => z <= -k, chance);
    }
  }
});

test("a local report supports each category with the chance that ε allows, with data or none", () => {
  for (const [keys, unary] of [
    [2, false],
    [11, true],
  ] as const) {
    const blocks = [block(keys + 1, unary ? keys + 1 : 1, { slotBound: 1 })];
    const codec = openPlan(
      planOf({ dimensions: [{ range: { to: BigInt(keys - 1) } }] }, { blocks }, { model: Model.LOCAL_DP, epsilon: 1 }),
    );
    for (const truth of [1, keys]) {
      const masks = repeat(20_000, () => {
        const encoder = codec.newEncoder(random);
        encoder.add([truth]);
        const [count = 0, ...rest] = encoder.payload(Infinity).subarray(6);
        return rest.slice(0, 2 * count).reduce((mask, slot, i) => (i % 2 === 0 ? mask | (1 << slot) : mask), 0);
      });
      const [own, other] = unary ? [0.5, 1 / (Math.E + 1)] : [Math.E / (Math.E + keys), 1 / (Math.E + keys)];
      for (let slot = 0; slot <= keys; slot++) assertChance(masks, (mask) => (mask >> slot) % 2 === 1, slot === truth ? own : other);
    }
  }
});

test("past the keys that a sample holds, its count of them is about right", () => {
  const sample = new KeySample(1024, random);
  for (let i = 0; i < 20_000; i++) sample.add(String(i % 10_000));
  // By Chernoff's bound, the 1,024th lowest rank is this far from its mean with chance under 1e-9.
  assert.ok(sample.count() > 7_500 && sample.count() < 13_000, String(sample.count()));
  assert.deepEqual(new Set(sample.groups.map((group) => group.seen)), new Set([2]));
});
