import type { Row } from "../api.js";
import { toUtf8 } from "../base/bytes.js";
import { fold, indexOfName } from "../base/names.js";
import { maxValueBytes, type Value } from "../base/value.js";
import type { Table } from "../schema/schema.js";
import { toStored } from "../store/cell.js";
import type { Note } from "../store/snapshot.js";
import { isRecord } from "./shape.js";

function toValue(v: unknown, where: string): Value | undefined {
  if (v == null || typeof v === "string" || v instanceof Uint8Array) return v;
  if (typeof v === "boolean") return BigInt(v);
  if (typeof v === "number") return Number.isSafeInteger(v) ? BigInt(v) : Number.isFinite(v) ? v : null;
  if (typeof v === "bigint" && BigInt.asIntN(64, v) === v) return v;
  if (v instanceof Date) return isNaN(v.getTime()) ? null : v.toISOString();
  throw new Error(`${where} takes text, a number, a bigint of 64 bits, a boolean, a Date, a Uint8Array or null`);
}

const sizeOf = (v: Value | undefined) => 32 + (typeof v === "string" ? toUtf8(v).length : v instanceof Uint8Array ? v.length : 0);

/** Checks some rows against their table. A time to come means now. */
export function toNote(table: Table, rows: object, time: Date | undefined, wall: number): Note {
  if (time != null && !(time instanceof Date && !isNaN(time.getTime()))) throw new Error("the rows' time must be a valid Date");
  const at = Math.min(wall, time?.getTime() ?? wall);
  const names = table.columns.map((c) => c.name);
  return {
    wall,
    table: fold(table.name),
    columns: names.map(fold),
    defaults: table.columns.map((c) => c.default),
    rows: Array.from(Array.isArray(rows) ? rows : [rows], (row: unknown) => {
      if (!isRecord(row)) throw new Error("a row must be an object with a field for each column");
      const values = names.map((): Value | undefined => undefined);
      for (const [name, v] of Object.entries(row)) {
        const i = indexOfName(names, name);
        if (i < 0) throw new Error(`table "${table.name}" has no column "${name}"; it has ${names.join(", ")}`);
        values[i] = toValue(v, `${table.name}.${name}`);
      }
      const size = values.reduce((n: number, v) => n + sizeOf(v), 0);
      if (size > maxValueBytes)
        throw new Error(`a row of table "${table.name}" has about ${size} bytes, over the limit of ${maxValueBytes}`);
      return [at, ...values.map(toStored)];
    }),
  };
}

export function toRow(table: Table, values: readonly (Value | undefined)[]): Row {
  const plain = (v: Value | undefined) => (typeof v === "bigint" && Number.isSafeInteger(Number(v)) ? Number(v) : v);
  return Object.fromEntries(table.columns.map((c, i) => [c.name, plain(values[i])]));
}
