// The platform's own readers of these forms take much that Go's refuse.
import type { Bytes } from "../base/bytes.js";
import { day as dayLength } from "../base/time.js";

/** Returns the number of a time's day in UTC. */
export const dayOf = (time: number): number => Math.floor(time / dayLength);

/** Writes a time in the form of RFC 3339, in whole seconds. */
export const timeText = (time: number): string => new Date(time).toJSON().replace(/\.\d+Z$/, "Z");

export const dateText = (day: number): string =>
  Number.isNaN(new Date(day * dayLength).getTime()) ? `day ${day}` : timeText(day * dayLength).replace(/T.*/, "");

/** Reads a time in the form of RFC 3339, as Unix milliseconds. */
export function parseTime(text: string): number {
  const [, local = "", fraction = "", zone = ""] = /^(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)(?:\.(\d+))?(Z|[+-]\d\d:\d\d)$/.exec(text) ?? [];
  const time = Date.parse(local + zone);
  // Date.parse takes the 30th of February for a day in March.
  if (Number.isNaN(time) || timeText(Date.parse(`${local}Z`)) !== `${local}Z`) {
    throw new Error(`${quoted(text)} is not a time like 2030-01-31T12:00:00Z`);
  }
  return time + Number(fraction.padEnd(3, "0").slice(0, 3));
}

/** Reads base64 with its padding. It skips line breaks, and nothing else. */
export function fromBase64(text: string): Bytes {
  const digits = text.replace(/[\r\n]/g, "");
  if (digits.length % 4 !== 0 || !/^[A-Za-z0-9+/]*={0,2}$/.test(digits)) throw new Error("it is not base64");
  const decoded = atob(digits);
  return new Uint8Array(decoded.length).map((_, i) => decoded.charCodeAt(i));
}

/** Refuses bytes that are not UTF-8, so that the text encodes back to them. */
export const exactText = (bytes: Uint8Array): string => new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(bytes);

/** Shows the start of untrusted text in a message. */
export const quoted = (text: string, most = 80): string => JSON.stringify(text.slice(0, most));
