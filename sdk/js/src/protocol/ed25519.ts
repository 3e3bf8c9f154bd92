import { ed25519 } from "@noble/curves/ed25519.js";

/**
 * Accepts no signature that Go would refuse, or a publisher could show browsers a statement that the log's readers pass over.
 * The library multiplies its equation by the cofactor and Go does not. They agree on points of the prime subgroup, as all honest ones are.
 */
export function signedBy(key: Uint8Array, message: Uint8Array, signature: Uint8Array): boolean {
  return (
    key.length === 32 &&
    signature.length === 64 &&
    ed25519.verify(signature, message, key, { zip215: false }) &&
    [key, signature.subarray(0, 32)].every((point) => ed25519.Point.fromBytes(point).isTorsionFree())
  );
}
