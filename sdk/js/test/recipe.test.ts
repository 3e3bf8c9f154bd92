import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { fromHex, join, toHex } from "../src/base/bytes.js";
import type { Cell } from "../src/base/value.js";
import { tail } from "../src/budget/room.js";
import { Model } from "../src/gen/pawpaw/plan/v1/plan_pb.js";
import { Aggregation } from "../src/gen/pawpaw/recipe/v1/recipe_pb.js";
import { type Codec, openPlan } from "../src/recipe/codec.js";
import { unmet } from "../src/recipe/eligibility.js";
import { pow10 } from "../src/recipe/numbers.js";
import { type Slot, writePayload } from "../src/recipe/payload.js";
import { block } from "../src/recipe/shape.js";
import { declaredKey } from "../src/recipe/values.js";
import { planOf } from "./plans.js";

interface Encoding {
  name: string;
  plan: string;
  payloadSize: number;
  rows?: (null | number | string)[][];
  payload?: string;
}

const { encodings } = JSON.parse(readFileSync(new URL("../../../docs/protocol-vectors.json", import.meta.url), "utf8")) as {
  encodings: Encoding[];
};

function encode(codec: Codec, rows: Cell[][]): Uint8Array {
  const encoder = codec.newEncoder();
  for (const row of rows) encoder.add(row);
  return encoder.payload(Infinity);
}

for (const { name, plan, payloadSize, rows = [], payload } of encodings) {
  test(`the shared vector: ${name}`, () => {
    const codec = openPlan(fromHex(plan));
    const got = encode(codec, rows);
    assert.deepEqual([codec.payloadSize, got.length, codec.empty().length], [payloadSize, payloadSize, payloadSize]);
    if (payload) assert.equal(toHex(got), payload);
  });
}

/** Counts the values of x by an open key, for up to 3 keys and 2 rows of each. */
const counting = openPlan(
  planOf(
    {
      dimensions: [{ column: "k" }],
      metrics: [{ aggregation: Aggregation.COUNT, column: "x" }],
      maxKeyBytes: 16,
      maxKeysPerDevice: 3,
      maxRowsPerKey: 2,
    },
    { domainSize: 0, maxKeyBytes: 16, maxKeys: 3, blocks: [block(1, 2)] },
  ),
);

test("NaN and the infinities are NULL, in a key and in a metric", () => {
  for (const x of [NaN, Infinity, -Infinity]) assert.deepEqual(encode(counting, [[x, x]]), encode(counting, [[null, null]]));
});

test("an encoder keeps nothing of a row's array or bytes", () => {
  const [encoder, blob] = [counting.newEncoder(), Uint8Array.of(1)];
  const row = [blob, 1];
  encoder.add(row);
  row.length = blob[0] = 0;
  assert.deepEqual(encoder.payload(Infinity), encode(counting, [[Uint8Array.of(1), 1]]));
});

test("what an encoder holds stops growing at the limits", () => {
  const encoder = counting.newEncoder();
  const atRest = encoder.held();
  const fill = (from: number, to: number): number => {
    for (let i = from; i < to; i++) for (let row = 0; row < 3; row++) encoder.add([`key ${i}`, 1]);
    return encoder.held();
  };
  const full = fill(1000, 1003);
  assert.ok(full > atRest);
  assert.equal(fill(1003, 3000), full);
});

test("a wide report costs no memory that an empty one would not", () => {
  const [slots, privacy] = [400_000, { model: Model.LOCAL_DP, epsilon: 1 }];
  const recipe = { dimensions: [{ range: { to: BigInt(slots - 2) } }] };
  const encoder = openPlan(planOf(recipe, { blocks: [block(slots, slots, { slotBound: 1 })] }, privacy)).newEncoder();
  encoder.add([1]);
  assert.ok(encoder.held() < 1000, String(encoder.held()));
});

test("a payload is not made past its deadline", () => {
  assert.throws(() => counting.newEncoder().payload(performance.now() - 1), { message: "the SQL ran out of time" });
});

test("a report that breaks its shape is never written", () => {
  const shape = { domainSize: 2, maxKeyBytes: 0, maxKeys: 2, blocks: [block(4, 3, { slotBound: 2, maxNonzero: 2 })] };
  const write = (keys: number[], ...values: number[]): Uint8Array => {
    const slots = (): Slot[] => [...values.entries()];
    return writePayload(
      shape,
      keys.map(declaredKey).map((key) => ({ key, slots })),
      Infinity,
    );
  };
  assert.equal(toHex(write([1, 0], -2, 1)), "02" + "04000000000200030102" + "04000000010200030102");
  for (const keys of [[2], [0, 0]]) assert.throws(() => write(keys, 1), /bounds/);
  for (const values of [[3], [-3], [0], [0.5], [NaN], [2, 2], [1, 1, 1]]) assert.throws(() => write([0], ...values), /bounds/);
});

test("what the protobuf library would let through is refused", () => {
  const recipe = openPlan(planOf({})).plan.recipe;
  const withField = (hex: string): Codec => openPlan(planOf(join([recipe, fromHex(hex)])));
  assert.equal(withField("5a020801").recipe.window?.start, 1n);
  assert.throws(() => withField("1000"), /a field that this build does not know/, "a name that is a varint");
  assert.throws(() => withField("5a010801"), /reading the plan's recipe/, "a field that passes the end of its message");
  assert.throws(() => withField("5a0b08ffffffffffffffffff02"), /over 64 bits/);
  assert.throws(() => withField("52060a0400000000"), /cut short/, "half a quantile");
  assert.throws(() => withField("1201ff"), /reading the plan's recipe/, "a name that is not UTF-8");
  assert.throws(() => openPlan(planOf({ sql: " ".repeat(2 << 20) })), /over the limit of 2097152/);
});

test("only at a tie may a plan choose between the local responses", () => {
  const open = (epsilon: number, norm: number): Codec =>
    openPlan(
      planOf({ dimensions: [{ range: { to: 9n } }] }, { blocks: [block(11, norm, { slotBound: 1 })] }, { model: Model.LOCAL_DP, epsilon }),
    );
  for (const norm of [1, 11]) assert.equal(open(Math.log(3), norm).shape.blocks[0]?.norm, norm);
  assert.throws(() => open(1.0986, 1), /does not match/);
  assert.throws(() => open(1.0987, 11), /does not match/);
});

test("a long run of combining marks is left as it is, because sorting it takes quadratic time", () => {
  const marks = "e" + "\u0301\u0316".repeat(16);
  const values = [{ kind: { case: "text" as const, value: marks } }];
  const codec = openPlan(planOf({ dimensions: [{ values }], eligibility: [{ attribute: "a", anyOf: [marks] }] }));
  assert.deepEqual([encode(codec, [[marks]])[0], encode(codec, [[marks.normalize()]])[0]], [1, 0]);
  assert.deepEqual(
    [marks, marks.normalize()].map((value) => unmet(codec.recipe, new Map([["a", [value]]]))),
    [undefined, "a"],
  );
});

test("powers of ten have Go's last bit", () => {
  assert.deepEqual([0, 22, 23, 33, -5, -23, -40].map(pow10), [1, 1e22, 1e23, 1e32 * 10, 1e-5, 1 / 1e23, 1e-32 / 1e8]);
});

test("the normal tail agrees with the C library's erfc", () => {
  const known = [
    [-2, 0.9772498680518208],
    [0, 0.5],
    [0.5, 0.3085375387259869],
    [1.49, 0.06811211796672548],
    [1.5, 0.06680720126885809],
    [3, 0.0013498980316300957],
    [7.5, 3.19089167291092e-14],
    [20, 2.7536241186063314e-89],
  ] as const;
  for (const [x, want] of known) assert.ok(Math.abs(tail(x) / want - 1) < 1e-13, `at ${x} it is ${tail(x)}`);
  assert.deepEqual([tail(Infinity), tail(-Infinity)], [0, 1]);
});

test("halves round away from zero", () => {
  const recipe = { metrics: [{ aggregation: Aggregation.SUM, column: "x" }], bounds: [{ column: "x", low: -1e6, high: 1e6 }] };
  const codec = openPlan(planOf(recipe, { blocks: [block(1, 1e6)] }, { model: Model.CENTRAL_DP, epsilon: 1, delta: 1e-8 }));
  for (const sign of [1, -1]) assert.deepEqual(encode(codec, [[sign * 2.5]]), encode(codec, [[sign * 3]]));
});
