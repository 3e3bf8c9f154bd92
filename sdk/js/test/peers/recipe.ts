import { fromUtf8, toHex } from "../../src/base/bytes.js";
import { messageOf } from "../../src/base/errors.js";
import type { Cell } from "../../src/base/value.js";
import { costOf, leastThreshold } from "../../src/budget/cost.js";
import { type Codec, openPlan } from "../../src/recipe/codec.js";
import { fromBits } from "../../src/recipe/numbers.js";
import { Random } from "../../src/recipe/random.js";
import { answerCases } from "./peer.js";

/** Draws what Go's math/rand/v2 draws from the same SplitMix64 stream, so that payloads with noise can be compared too. */
class Replay extends Random {
  constructor(private state: bigint) {
    super(() => Buffer.from([this.next(), this.next()].map((n) => n.toString(16).padStart(16, "0")).join(""), "hex"));
  }

  private next(): bigint {
    let z = (this.state = BigInt.asUintN(64, this.state + 0x9e3779b97f4a7c15n));
    z = BigInt.asUintN(64, (z ^ (z >> 30n)) * 0xbf58476d1ce4e5b9n);
    z = BigInt.asUintN(64, (z ^ (z >> 27n)) * 0x94d049bb133111ebn);
    return z ^ (z >> 31n);
  }

  override fraction(): number {
    return Number(BigInt.asUintN(53, this.next())) / 2 ** 53;
  }

  override below(n: number): number {
    return Number((n & (n - 1)) === 0 ? this.next() % BigInt(n) : (this.next() * BigInt(n)) >> 64n);
  }
}

/** A cell is its kind's number in a key, and then its content. */
function readCell(text: string): Cell {
  const [kind, content] = [text[0], text.slice(1)];
  if (kind === "0") return null;
  if (kind === "1") return BigInt(content);
  if (kind === "2") return fromBits(BigInt(content));
  const raw = Buffer.from(content, "hex");
  if (kind === "4") return raw;
  return raw.equals(Buffer.from(fromUtf8(raw))) ? fromUtf8(raw) : { raw };
}

function trimmed(payload: Uint8Array): string {
  let end = payload.length;
  while (end > 0 && payload[end - 1] === 0) end--;
  return Buffer.from(payload.subarray(0, end)).toString("hex");
}

function encode(codec: Codec, rows: Cell[][], random: Random): string {
  const encoder = codec.newEncoder(random);
  for (const row of rows) encoder.add(row);
  return trimmed(encoder.payload(Infinity));
}

await answerCases((c: { Plan: string; Rows: string[][] | null; Seed: number; Trials: number }) => {
  let codec: Codec;
  try {
    codec = openPlan(Buffer.from(c.Plan, "base64"));
  } catch (error) {
    return { refusal: messageOf(error) };
  }
  const rows = (c.Rows ?? []).map((row) => row.map(readCell));
  const [outcomes, random] = [new Map<string, number>(), new Random()];
  for (let i = 0; i < c.Trials; i++) {
    const payload = encode(codec, rows, random);
    outcomes.set(payload, (outcomes.get(payload) ?? 0) + 1);
  }
  const { model, inputs, payloadSize } = codec;
  return {
    facts: { id: toHex(codec.id), model, inputs, payloadSize, tooWide: codec.tooWide(), threshold: leastThreshold(codec) },
    cost: costOf(codec),
    payload: c.Seed ? encode(codec, rows, new Replay(BigInt(c.Seed))) : "",
    empty: c.Seed ? trimmed(codec.empty(new Replay(BigInt(c.Seed)))) : "",
    outcomes: Object.fromEntries(outcomes),
  };
});
