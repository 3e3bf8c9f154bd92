// Tokens let a device prove that it is enrolled without saying which device it is: RFC 9497, in POPRF mode.
import { ristretto255, ristretto255_oprf } from "@noble/curves/ed25519.js";
import { type Bytes, fromHex, randomBytes, toUtf8 } from "../base/bytes.js";
import { orElse } from "./explain.js";

/** For how many days a token is good, counting the day of issue. */
export const tokenLifetime = 7;
export const maxTokensPerRequest = 32;

const nonceSize = 16;
const authenticatorSize = 32;

export interface Token {
  day: number;
  nonce: Bytes;
  authenticator: Bytes;
}

/** The issuer's answer to some blinded elements. */
export interface Evaluation {
  readonly evaluated: readonly Uint8Array[];
  readonly proof: Uint8Array;
}

/** Asks for tokens under one pinned key. */
export class Issuer {
  readonly #key: Bytes;

  constructor(publicKey: string) {
    this.#key = orElse("the issuer's key is not a ristretto255 element in hexadecimal", () => {
      const key = fromHex(publicKey);
      if (ristretto255.Point.fromBytes(key).is0()) throw new Error("it is the identity");
      return key;
    });
  }

  /** Gets n tokens for a day, by way of send. The proof stops the issuer from marking a device with another key. */
  async fetch(day: number, n: number, send: (blinded: Uint8Array[]) => Promise<Evaluation>): Promise<Token[]> {
    const poprf = ristretto255_oprf.poprf(toUtf8(`pawpaw/v1 token ${day}`));
    const secrets = Array.from({ length: n }, () => randomBytes(nonceSize)).map((input) => ({ input, ...poprf.blind(input, this.#key) }));
    const tweakedKey = secrets[0]?.tweakedKey;
    if (tweakedKey === undefined) return [];
    const { evaluated, proof } = await send(secrets.map((s) => s.blinded));
    const outputs = orElse("the server's tokens were not made with the pinned issuer key", () => {
      if (evaluated.length !== n) throw new Error("it sent another number of them");
      const items = secrets.map((s, i) => ({ ...s, evaluated: evaluated[i] ?? new Uint8Array() }));
      return poprf.finalizeBatch(items, proof, tweakedKey);
    });
    return secrets.map((s, i) => ({ day, nonce: s.input, authenticator: new Uint8Array(outputs[i] ?? []).slice(0, authenticatorSize) }));
  }
}
