import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { fromHex, toHex } from "../src/base/bytes.js";
import { openPlan } from "../src/recipe/codec.js";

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

for (const { name, plan, payloadSize, rows = [], payload } of encodings) {
  test(`the shared vector: ${name}`, () => {
    const codec = openPlan(fromHex(plan));
    const encoder = codec.newEncoder();
    for (const row of rows) encoder.add(row);
    const got = encoder.payload(Infinity);
    assert.deepEqual([codec.payloadSize, got.length, codec.empty().length], [payloadSize, payloadSize, payloadSize]);
    if (payload) assert.equal(toHex(got), payload);
  });
}
