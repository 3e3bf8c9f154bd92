import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { ristretto255_oprf } from "@noble/curves/ed25519.js";
import { sha256 } from "@noble/hashes/sha2.js";
import { type Bytes, fromHex, join, toHex, toUtf8 } from "../src/base/bytes.js";
import { parseResponse } from "../src/protocol/bhttp.js";
import { GatewayKey } from "../src/protocol/ohttp.js";
import { algorithms, reportSize, seal } from "../src/protocol/seal.js";
import { Terms } from "../src/protocol/terms.js";
import { dayOf } from "../src/protocol/text.js";
import { type Evaluation, Issuer, type Token } from "../src/protocol/token.js";
import type { Publisher, Server, Trust } from "../src/server.js";
import { readList } from "../src/wire/runlist.js";

const vectors = JSON.parse(readFileSync(new URL("../../../docs/protocol-vectors.json", import.meta.url), "utf8")) as {
  encodings: [{ plan: string; payload: string }];
  reports: { suite: number; list: string; sealed: string; privateKey: string }[];
  statement: { proof: string; publisher: Publisher };
  token: { day: number; issuerKey: string; issuerSeed: string; nonce: string; authenticator: string };
  trust: Trust;
};
const server: Server = { version: 1, address: "https://old.example", issuerKey: vectors.token.issuerKey, trust: vectors.trust };
const [{ plan, payload }] = vectors.encodings;
const runId = new Uint8Array(sha256(fromHex(plan)));

for (const { suite, list, sealed, privateKey } of vectors.reports) {
  test(`the vectors' list verifies in suite ${suite}, and a report to its key opens as theirs does`, async () => {
    const terms = (postQuantum: boolean): Terms => Terms.shipped({ ...server, trust: { ...vectors.trust, postQuantum } }, Date.now);
    const [run] = readList(fromHex(list)).runs;
    assert.equal(run && toHex(run.plan), plan);
    const keys = run?.keys ?? [];
    const { platform, publicKey } = await terms(suite === 2).verify(runId, keys);
    assert.equal(platform, "simulated");
    await assert.rejects(terms(suite !== 2).verify(runId, keys), /no key of the suite/);
    await assert.rejects(terms(suite === 2).verify(new Uint8Array(32), keys), /another plan or key/);

    const hpke = algorithms(suite);
    const recipientKey = await hpke.kem.deserializePrivateKey(fromHex(privateKey));
    const info = join([toUtf8("pawpaw/v1 report"), Uint8Array.of(1, suite), runId]);
    const ours = (): Promise<Bytes> => seal(suite, publicKey, runId, fromHex(payload));
    const reports = [fromHex(sealed), await ours(), await ours()];
    assert.equal(new Set(reports.map(toHex)).size, 3);
    for (const report of reports) {
      const end = 2 + hpke.kem.encSize;
      assert.deepEqual([report.length, report[0], report[1]], [reportSize(payload.length / 2, suite), 1, suite]);
      assert.equal(toHex(new Uint8Array(await hpke.open({ recipientKey, info, enc: report.slice(2, end) }, report.slice(end)))), payload);
    }
  });
}

test("sealing needs no X25519 of the platform", async (t) => {
  const importKey = t.mock.method(crypto.subtle, "importKey");
  const generateKey = t.mock.method(crypto.subtle, "generateKey");
  for (const { suite, list } of vectors.reports) {
    const terms = Terms.shipped({ ...server, trust: { ...vectors.trust, postQuantum: suite === 2 } }, Date.now);
    await terms.verify(runId, readList(fromHex(list)).runs[0]?.keys ?? []);
  }
  assert.equal(generateKey.mock.callCount(), 0);
  assert.ok(importKey.mock.callCount() > 0);
  assert.doesNotMatch(JSON.stringify(importKey.mock.calls.map((call) => call.arguments[2])), /25519/);
});

function issuerOf(seed: string, day: number): (blinded: Uint8Array[]) => Promise<Evaluation> {
  const poprf = ristretto255_oprf.poprf(toUtf8(`pawpaw/v1 token ${day}`));
  const { secretKey } = poprf.deriveKeyPair(fromHex(seed), toUtf8("pawpaw/v1 issuer"));
  return (blinded) => Promise.resolve(poprf.blindEvaluateBatch(secretKey, blinded));
}

test("the vectors' nonce gives their token", async (t) => {
  const { day, issuerKey, issuerSeed, nonce, authenticator } = vectors.token;
  const fetch = (n: number): Promise<Token[]> => new Issuer(issuerKey).fetch(day, n, issuerOf(issuerSeed, day));
  assert.equal(new Set((await fetch(3)).map((token) => toHex(token.authenticator))).size, 3);
  const random = crypto.getRandomValues.bind(crypto);
  t.mock.method(crypto, "getRandomValues", (into: Bytes) => (into.length === 16 ? fromHex(nonce) : random(into)));
  assert.deepEqual(await fetch(1), [{ day, nonce: fromHex(nonce), authenticator: fromHex(authenticator) }]);
});

test("tokens that could mark the device are refused", async () => {
  const { day, issuerKey, issuerSeed } = vectors.token;
  const changed = (change: (all: readonly Uint8Array[]) => Uint8Array[]) => async (blinded: Uint8Array[]) => {
    const { evaluated, proof } = await issuerOf(issuerSeed, day)(blinded);
    return { evaluated: change(evaluated), proof };
  };
  for (const send of [
    issuerOf("44".repeat(32), day),
    issuerOf(issuerSeed, day + 1),
    changed((all) => all.toReversed()),
    changed((all) => all.slice(1)),
    changed((all) => [...all, ...all]),
  ]) {
    await assert.rejects(new Issuer(issuerKey).fetch(day, 2, send), /not made with the pinned issuer key/);
  }
});

test("the vectors' statement sets the terms by the device's calendar", () => {
  let now = Date.parse("2030-01-30T23:59:59Z");
  const shipped = Terms.shipped({ ...server, publisher: vectors.statement.publisher }, () => now);
  const terms = shipped.under(toUtf8(vectors.statement.proof));
  assert.deepEqual([shipped.number, String(shipped.route()), shipped.issuerKey(dayOf(now))], [0, "https://old.example", undefined]);
  assert.match(shipped.lapse() ?? "", /no statement/);
  assert.deepEqual([terms.number, String(terms.route()), terms.lapse()], [2, "https://a.example", undefined]);
  now += 1000;
  assert.deepEqual([String(terms.route()), terms.issuerKey(dayOf(now))], ["https://b.example", server.issuerKey]);
  now = Date.parse("2030-03-02T12:00:00Z");
  assert.match(terms.lapse() ?? "", /statement 2 .* expired at 2030-03-02T12:00:00Z/);
  assert.throws(() => terms.issuer(dayOf(now) + 1), /no issuer key for 2030-03-03/);
});

test("the example of RFC 9458, appendix A", async () => {
  const key = new GatewayKey("01002031e1f05a740102115220e9af918f738674aec95f54db6e04eb705aae8e79815500080001000100010003");
  const enc = "4b28f881333e7c164ffc499ad9796f877f4e1051ee6d31bad19dec96c208b472";
  const { kem } = algorithms(1);
  const exchange = await key.seal(fromHex("00034745540568747470730b6578616d706c652e636f6d012f"), {
    privateKey: await kem.deserializePrivateKey(fromHex("bc51d5e930bda26589890ac7032f70ad12e4ecb37abb1b65b1256c9c48999c73")),
    publicKey: await kem.deserializePublicKey(fromHex(enc)),
  });
  assert.equal(
    toHex(exchange.sealed),
    `01002000010001${enc}6374e469135906992e1268c594d2a10c695d858c40a026e7965e7d86b83dd440b2c0185204b4d63525`,
  );
  const response = fromHex("c789e7151fcba46158ca84b04464910d86f9013e404feea014e7be4a441f234f857fbd");
  assert.deepEqual(parseResponse(await exchange.open(response)), { status: 200, header: [], content: new Uint8Array() });
  for (const size of [0, 15, 16, response.length - 1])
    await assert.rejects(exchange.open(response.slice(0, size)), /not the gateway's answer/);
});
