// SQL values, and their form inside a key.

import { type Bytes, toUtf8 } from "../base/bytes.js";
import type { Cell } from "../base/value.js";
import { bitsOf } from "./numbers.js";

/** Bytes, each as one character. A Map can look these up, and < orders them as bytes. */
export type Key = string;

export function keyOf(bytes: Uint8Array): Key {
  let key = "";
  for (let at = 0; at < bytes.length; at += 4096) key += Reflect.apply(String.fromCharCode, null, bytes.subarray(at, at + 4096)) as string;
  return key;
}

export function bytesOf(key: Key): Bytes {
  const bytes = new Uint8Array(key.length);
  for (let i = 0; i < key.length; i++) bytes[i] = key.charCodeAt(i);
  return bytes;
}

/** Returns a number as 4 bytes, big-endian. */
export const declaredKey = (n: number): Key => String.fromCharCode(n >>> 24, (n >>> 16) & 255, (n >>> 8) & 255, n & 255);

export const keyIndex = (key: Key): number => pairAt(key, 0) * 65536 + pairAt(key, 2);

const pairAt = (key: Key, at: number): number => key.charCodeAt(at) * 256 + key.charCodeAt(at + 1);

/** Returns the one value that stands for all that SQL holds equal to a cell: 1.0 becomes 1. NaN and the infinities are NULL. */
export function canonical(cell: Cell): Cell {
  if (typeof cell !== "number") return cell;
  if (!Number.isFinite(cell)) return null;
  return Number.isInteger(cell) && cell >= -(2 ** 63) && cell < 2 ** 63 ? BigInt(cell) : cell;
}

/** Returns a cell's number, or NaN if it is none. */
export function numberOf(cell: Cell): number {
  if (typeof cell === "bigint") return Number(cell);
  return typeof cell === "number" && Number.isFinite(cell) ? cell : NaN;
}

function varint(n: bigint): Key {
  let key = "";
  for (; n > 127n; n >>= 7n) key += String.fromCharCode(Number(n & 127n) | 128);
  return key + String.fromCharCode(Number(n));
}

const sized = (content: Key): Key => varint(BigInt(content.length)) + content;

/** Returns a value's part of an open key. Two are equal exactly when GROUP BY would put them together. */
export function openKey(cell: Cell): Key {
  const value = canonical(cell);
  if (value === null) return "\x00";
  switch (typeof value) {
    case "bigint":
      return "\x01" + varint((value << 1n) ^ (value >> 63n));
    case "number":
      return "\x02" + declaredKey(Number(bitsOf(value) >> 32n)) + declaredKey(Number(bitsOf(value) & 0xffffffffn));
    case "string":
      return "\x03" + sized(/[\x80-\uffff]/.test(value) ? keyOf(toUtf8(value)) : value);
    default:
      return "raw" in value ? "\x03" + sized(keyOf(value.raw)) : "\x04" + sized(keyOf(value));
  }
}
