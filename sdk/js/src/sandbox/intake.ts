// What the SQL sees of a stored row. The work is on the copy, so it treats alike the rows of every version.
import { toUtf8 } from "../base/bytes.js";
import { composed } from "../base/text.js";
import { type Cell, maxValueBytes } from "../base/value.js";
import type { Table } from "../schema/schema.js";

const largestId = 2n ** 63n - 1n;

export function bytesOf(value: Cell): number {
  if (typeof value === "string") return toUtf8(value).length;
  return value === null || typeof value !== "object" ? 0 : ("raw" in value ? value.raw : value).length;
}

/** Reports whether the most that SQLite needs for a row is within its limit. */
export function fits(row: readonly Cell[]): boolean {
  const within = (size: (value: Cell) => number) => row.reduce<number>((sum, value) => sum + 32 + size(value), 0) <= maxValueBytes;
  // Most rows need no encoding to tell.
  return within((value) => (typeof value === "string" ? 3 * value.length : bytesOf(value))) || within(bytesOf);
}

/** Returns a function that puts a row's text into NFC, so that one word is one key however it was typed, and gives it an id if it has none. */
export function intake(table: Table): (row: Cell[]) => void {
  const idAt = table.columns.findIndex((column) => column.autoId);
  const numeric = table.columns.map(({ type }) => type !== "TEXT" && type !== "BLOB");
  // Ids start again with each window, or they would count the rows of others.
  let lastId = 0n;
  return (row) => {
    row.forEach((value, i) => {
      // This SQLite would keep the sign, and with it a real, where the Go SDK's stores 0.
      if (numeric[i] && isMinusZero(value)) row[i] = 0n;
      else if (typeof value === "string") {
        row[i] = composed(value);
        if (row[i] !== value && !fits(row)) row[i] = value; // a few characters grow
      }
    });
    const given = row[idAt];
    if (given === null && lastId < largestId) row[idAt] = ++lastId;
    const id = wholeNumber(given);
    if (id !== undefined && id > lastId && id <= largestId) lastId = id;
  };
}

const isMinusZero = (value: Cell): boolean =>
  typeof value === "string" ? /^[\t-\r ]*-[\d.eE+-]+[\t-\r ]*$/.test(value) && Number(value) === 0 : Object.is(value, -0);

function wholeNumber(value: Cell | undefined): bigint | undefined {
  if (typeof value === "string") {
    if (!/^(?!0\d)(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i.test(value)) return undefined;
    return /\D/.test(value) ? wholeNumber(Number(value)) : BigInt(value);
  }
  if (typeof value === "number" && Number.isInteger(value)) return BigInt(value);
  return typeof value === "bigint" ? value : undefined;
}

/**
 * Matches a string, and each other thing in SQL that may hold an apostrophe.
 * A bracket or comment that is never closed runs to the end, or each would start a new search of all the rest.
 */
const quotes = /'[^']*'|"[^"]*"|`[^`]*`|\[[^\]]*|--[^\n]*|\/\*[^]*?(?:\*\/|$)/g;

/** Puts the strings of some SQL into NFC, as the rows are. Names stay as the schema has them. */
export const withComposedStrings = (sql: string): string => sql.replace(quotes, (part) => (part.startsWith("'") ? composed(part) : part));
