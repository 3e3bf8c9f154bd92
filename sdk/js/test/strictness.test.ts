// What the libraries and the platform would take, and the SDK must not.
import assert from "node:assert/strict";
import { test } from "node:test";
import { ed25519, ED25519_TORSION_SUBGROUP } from "@noble/curves/ed25519.js";
import { bytesToNumberLE } from "@noble/curves/utils.js";
import { sha512 } from "@noble/hashes/sha2.js";
import { fromHex, join, toUtf8 } from "../src/base/bytes.js";
import { signedBy } from "../src/protocol/ed25519.js";
import { checkPolicy, notBefore } from "../src/protocol/policy.js";
import { Der } from "../src/protocol/sgx/der.js";
import { parseDocument } from "../src/protocol/sgx/document.js";
import { Issuer } from "../src/protocol/token.js";

test("a signature that holds only up to the cofactor is refused", () => {
  const { Point } = ed25519;
  const message = toUtf8("a statement");
  const torsion = Point.fromHex(ED25519_TORSION_SUBGROUP[1] ?? "");
  for (const [inKey, inNonce] of [
    [Point.ZERO, Point.ZERO],
    [torsion, Point.ZERO],
    [Point.ZERO, torsion],
  ] as const) {
    const key = Point.BASE.multiply(5n).add(inKey).toBytes();
    const r = Point.BASE.multiply(7n).add(inNonce).toBytes();
    const signature = join([r, Point.Fn.toBytes(Point.Fn.create(7n + 5n * bytesToNumberLE(sha512(join([r, key, message])))))]);
    assert.ok(ed25519.verify(signature, message, key, { zip215: false }));
    assert.equal(signedBy(key, message, signature), inKey === inNonce);
  }
});

test("DER has one spelling of each value", () => {
  const number = (hex: string): number => Der.of(fromHex(hex)).smallNumber();
  assert.deepEqual(["3003020100", "300302017f", "300402020080"].map(number), [0, 127, 128]);
  for (const hex of ["", "30", "308103020101", "30800201010000", "300302010100", "3004020101", "300402020001", "30030201ff", "30020200"]) {
    assert.throws(() => number(hex), /malformed/, hex);
  }
  assert.throws(() => new Der(fromHex("010101")).flag(), /malformed/);
  const time = (tag: number, text: string): number => new Der(join([Uint8Array.of(tag, text.length), toUtf8(text)])).time();
  assert.deepEqual([time(0x17, "491231235959Z"), time(0x17, "500101000000Z")], [Date.UTC(2050, 0) - 1000, Date.UTC(1950, 0)]);
  for (const text of ["20300230000000Z", "20300101240000Z", "20300101000000+0100", "203001010000Z"]) assert.throws(() => time(0x18, text));
});

test("a document of Intel's with a key twice, in any spelling, is refused", () => {
  const read = (more: string): unknown =>
    parseDocument(toUtf8(`{"issueDate":"2030-01-01T00:00:00Z","nextUpdate":"2030-02-01T00:00:00Z","id":"SGX",${more}}`)).id;
  assert.equal(read('"a":{"id":"\\"id\\":"},"__proto__":{}'), "SGX");
  for (const more of ['"id":"QE"', '"ID" :"QE"', '"\\u0069d":"QE"', '"a":[{"b":1,"b":2}]', '"verſion":3'])
    assert.throws(() => read(more), /key/);
});

test("values that JSON's types allow, and a policy's do not, are refused", () => {
  const sgx = { measurements: ["ab".repeat(32)] };
  assert.equal(notBefore({ ...sgx, notBefore: "2030-01-01T01:00:00.2509+01:00" }), Date.UTC(2030, 0) + 250);
  for (const time of ["", "2030-01-01", "2030-01-01T00:00:00", "2030-02-30T00:00:00Z", "1 January 2030"]) {
    assert.throws(() => checkPolicy({ sgx: { ...sgx, notBefore: time } }), /notBefore/);
  }
  for (const minEvaluation of [-1, 1.5, 2 ** 32, NaN])
    assert.throws(() => checkPolicy({ sgx: { ...sgx, minEvaluation } }), /minEvaluation/);
  assert.throws(() => new Issuer("00".repeat(32)), /ristretto255/);
});
