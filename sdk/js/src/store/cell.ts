import { fromHex, toHex } from "../base/bytes.js";
import type { Value } from "../base/value.js";

/** A value in JSON. A number is an integer, a real is in an array, and false is a column that the row left out. */
export type Stored = null | false | string | number | [number] | { readonly int: string } | { readonly blob: string };

export function toStored(v: Value | undefined): Stored {
  if (v === undefined) return false;
  if (typeof v === "bigint") return Number.isSafeInteger(Number(v)) ? Number(v) : { int: String(v) };
  if (typeof v === "number") return [v];
  return v === null || typeof v === "string" ? v : { blob: toHex(v) };
}

export function fromStored(s: Stored): Value | undefined {
  if (s === false) return undefined;
  if (typeof s === "number") return BigInt(s);
  if (s === null || typeof s === "string") return s;
  if (Array.isArray(s)) return s[0];
  return "int" in s ? BigInt(s.int) : fromHex(s.blob);
}
