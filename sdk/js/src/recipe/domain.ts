import { composed } from "../base/text.js";
import type { Cell } from "../base/value.js";
import type { Dimension, Range } from "../gen/pawpaw/recipe/v1/recipe_pb.js";
import { canonical, keyOf } from "./values.js";

/** Returns a value's position, if it is declared. */
type Find = (cell: Cell) => number | undefined;

/** One dimension's declared values. */
export interface Domain {
  readonly size: number;
  /** The index of a long list takes several times the memory of its plan, so only an encoder makes one. */
  index(): Find;
}

export const newDomain = (d: Dimension): Domain => (d.range ? rangeDomain(d.column, d.range) : listDomain(d));

function rangeDomain(column: string, { from, to }: Range): Domain {
  if (to < from) throw new Error(`the range of "${column}" ends before it starts`);
  return {
    size: Number(to - from) + 1,
    index: () => (cell) => {
      const n = spelt(canonical(cell));
      return typeof n === "bigint" && n >= from && n <= to ? Number(n - from) : undefined;
    },
  };
}

function listDomain({ column, values }: Dimension): Domain {
  const listed = (): Cell[] => values.map((v) => canonical(v.kind.value ?? null));
  if (new Set(listed().map(spelling)).size < values.length) throw new Error(`the domain of "${column}" lists a value twice`);
  return { size: values.length, index: () => indexOf(listed()) };
}

function indexOf(listed: readonly Cell[]): Find {
  const bySpelling = new Map<string, number>();
  // A number that is listed in several spellings has no position, because such a domain tells spellings apart.
  const byNumber = new Map<string, { at: number; plain: boolean } | undefined>();
  listed.forEach((value, at) => {
    bySpelling.set(spelling(value), at);
    const n = spelt(value);
    if (n === undefined) return;
    byNumber.set(
      numberName(n),
      byNumber.has(numberName(n)) ? undefined : { at, plain: typeof n === "bigint" && spelling(n) === spelling(value) },
    );
  });
  // The SQL sees text in NFC, so a value that is written another way also stands for that.
  listed.forEach((value, at) => {
    const name = spelling(typeof value === "string" ? composed(value) : value);
    if (!bySpelling.has(name)) bySpelling.set(name, at);
  });
  return (cell) => {
    const value = canonical(cell);
    const exact = bySpelling.get(spelling(value));
    if (exact !== undefined) return exact;
    const n = spelt(value);
    const match = n === undefined ? undefined : byNumber.get(numberName(n));
    // '4.10' and a declared 4.1, or '7' and a declared "007", may be different versions or codes.
    return match && (match.plain || typeof value !== "string") ? match.at : undefined;
  };
}

/** The number 7 and the text "7" have one spelling, since a query file often cannot say which of them the SQL yields. */
function spelling(value: Cell): string {
  if (value === null) return "null";
  if (typeof value !== "object") return "text " + String(value);
  return "raw" in value ? "never declared" : "blob " + keyOf(value);
}

const numberName = (n: bigint | number): string => typeof n + String(n);

/** Returns the number that a value is, or spells in decimal with any padding. */
function spelt(value: Cell): bigint | number | undefined {
  if (typeof value === "bigint" || typeof value === "number") return value;
  if (typeof value !== "string" || value.length > 40) return undefined;
  const [, whole, fraction = ""] = /^ *(-?\d+)(\.\d+)? *$/.exec(value) ?? [];
  if (whole === undefined) return undefined;
  if (/[1-9]/.test(fraction)) return Number(whole + fraction);
  const n = BigInt(whole);
  return BigInt.asIntN(64, n) === n ? n : undefined;
}
