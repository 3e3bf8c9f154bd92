import type { Cell } from "../base/value.js";
import { type Pointer, Type } from "./api.js";
import { SqlStopped } from "./errors.js";
import { type Machine, scratchBytes } from "./machine.js";

/** Text or a blob in SQLite's memory. It is good until its statement or its call moves on. */
export class Span {
  constructor(
    readonly isText: boolean,
    readonly at: Pointer,
    readonly length: number,
  ) {}
}

export type Borrowed = null | bigint | number | Span;

const encoder = new TextEncoder();
const decoder = new TextDecoder("utf-8", { ignoreBOM: true, fatal: true });

/** Has SQLite make its own copy. */
const transient = -1;

/** Reads an sqlite3_value. An infinity is NULL, as it is everywhere outside SQLite. */
export function borrow({ api, scratch }: Machine, value: Pointer): Borrowed {
  switch (api.sqlite3_value_type(value)) {
    case Type.integer:
      return api.sqlite3_value_int64(value);
    case Type.real: {
      const x = api.sqlite3_value_double(value);
      return Number.isFinite(x) ? x : null;
    }
    case Type.text:
      return new Span(true, api.sqlite3_value_text(value), api.sqlite3_value_bytes(value));
    case Type.blob:
      // An empty blob has no address, and without one it would turn into NULL.
      return new Span(false, api.sqlite3_value_blob(value) || scratch, api.sqlite3_value_bytes(value));
    default:
      return null;
  }
}

export function own(machine: Machine, value: Borrowed): Cell {
  if (!(value instanceof Span)) return value;
  const bytes = machine.bytes.subarray(value.at, value.at + value.length);
  if (!value.isText) return bytes.slice();
  try {
    return decoder.decode(bytes);
  } catch {
    return { raw: bytes.slice() };
  }
}

/** Puts a value where SQLite can read it, until the next is put there. */
function lend(machine: Machine, value: Cell | Span): Borrowed {
  if (value === null || typeof value === "bigint" || value instanceof Span) return value;
  if (typeof value === "number") return Number.isFinite(value) ? value : null;
  const { bytes, scratch } = machine;
  if (typeof value === "string") {
    const { read, written } = encoder.encodeInto(value, bytes.subarray(scratch, scratch + scratchBytes));
    if (read < value.length) throw new SqlStopped("failed");
    return new Span(true, scratch, written);
  }
  const content = "raw" in value ? value.raw : value;
  if (content.length > scratchBytes) throw new SqlStopped("failed");
  bytes.set(content, scratch);
  return new Span(content !== value, scratch, content.length);
}

/** Sets a parameter, and returns SQLite's code. */
export function bind(machine: Machine, statement: Pointer, position: number, value: Cell | Span): number {
  const { api } = machine;
  const v = lend(machine, value);
  if (v === null) return api.sqlite3_bind_null(statement, position);
  if (typeof v === "bigint") return api.sqlite3_bind_int64(statement, position, v);
  if (typeof v === "number") return api.sqlite3_bind_double(statement, position, v);
  if (v.isText) return api.sqlite3_bind_text(statement, position, v.at, v.length, transient);
  return api.sqlite3_bind_blob(statement, position, v.at, v.length, transient);
}

/** Sets the result of a function's call. */
export function give({ api }: Machine, call: Pointer, v: Borrowed): void {
  if (typeof v === "bigint") api.sqlite3_result_int64(call, v);
  else if (typeof v === "number") api.sqlite3_result_double(call, v);
  else if (v?.isText) api.sqlite3_result_text(call, v.at, v.length, transient);
  else if (v) api.sqlite3_result_blob(call, v.at, v.length, transient);
}
