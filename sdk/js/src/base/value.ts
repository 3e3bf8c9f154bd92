/** An SQL value. A bigint is an integer of 64 bits, and a number is a real even if it is whole. */
export type Value = null | bigint | number | string | Uint8Array;

/** Text that is not UTF-8, which only SQL can make. */
export interface RawText {
  readonly raw: Uint8Array;
}

/** A value in the result of some SQL. */
export type Cell = Value | RawText;

/** The most that a row or a value may take in SQLite. */
export const maxValueBytes = 64 << 10;
