import { Aes128Gcm, Aes256Gcm, CipherSuite, HkdfSha256 } from "@hpke/core";
import { DhkemX25519HkdfSha256 } from "@hpke/dhkem-x25519";
import { XWing } from "@hpke/hybridkem-x-wing";
import { type Bytes, join, toUtf8 } from "../base/bytes.js";

const version = 1;
const headerSize = 2;
const tagSize = 16;

/** Returns the algorithms of a suite. Neither KEM needs the platform to have X25519. */
export function algorithms(suite: number): CipherSuite {
  if (suite === 1) return new CipherSuite({ kem: new DhkemX25519HkdfSha256(), kdf: new HkdfSha256(), aead: new Aes128Gcm() });
  if (suite === 2) return new CipherSuite({ kem: new XWing(), kdf: new HkdfSha256(), aead: new Aes256Gcm() });
  throw new Error(`there is no suite ${suite}`);
}

/** Returns the length of a sealed report. */
export const reportSize = (payloadSize: number, suite: number): number => headerSize + (suite === 2 ? 1120 : 32) + payloadSize + tagSize;

/** Encrypts a payload to a run's key, which the caller must have verified. */
export async function seal(suite: number, publicKey: Bytes, runId: Bytes, payload: Bytes): Promise<Bytes> {
  const hpke = algorithms(suite);
  const header = Uint8Array.of(version, suite);
  const recipientPublicKey = await hpke.kem.deserializePublicKey(publicKey);
  const { enc, ct } = await hpke.seal({ recipientPublicKey, info: join([toUtf8("pawpaw/v1 report"), header, runId]) }, payload);
  return join([header, new Uint8Array(enc), new Uint8Array(ct)]);
}
