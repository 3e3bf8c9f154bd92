// The collations that the Go SDK's SQLite has, and the wasm lacks.
import { type Pointer, utf8 } from "./api.js";
import { check, type Connection } from "./connection.js";

const order = <T>(a: T, b: T): number => (a < b ? -1 : a > b ? 1 : 0);

/** Runs of digits compare as numbers, so that 1.9 comes before 1.10. */
function uint(a: string, b: string): number {
  const [left, right] = [/\d+|[^]/g, /\d+|[^]/g];
  for (;;) {
    const [x = "", y = ""] = [left.exec(a)?.[0], right.exec(b)?.[0]];
    if (!x || !y) return x.length - y.length;
    const [m, n] = [x.replace(/^0+/, ""), y.replace(/^0+/, "")];
    const result = /\d/.test(x) && /\d/.test(y) ? m.length - n.length || order(m, n) : order(x, y);
    if (result) return result;
  }
}

/** A time that ends in Z comes before a longer one that goes on to a fraction. */
function time(a: string, b: string): number {
  const bare = (text: string, other: string) => (text.length <= other.length && text.endsWith("Z") ? text.slice(0, -1) : text);
  return order(bare(a, b), bare(b, a));
}

/** Reads a decimal as SQLite's extension does, which passes over whatever does not belong in one. */
function readDecimal(text: string): { sign: number; whole: number; zeros: number; digits: string } {
  const [, minus, body = "", down, power = ""] = /^[\t-\r ]*(?:(-)|\+)?0*([^eE]*)(?:[eE](-)?([^]*))?/.exec(text) ?? [];
  const only = (part: string) => part.replace(/\D/g, "");
  const all = only(body);
  const exponent = Number(only(power).replace(/^0+/, "").slice(0, 7)) * (down ? -1 : 1);
  const whole = only(body.includes(".") ? body.slice(0, body.lastIndexOf(".")) : body).length + exponent;
  // An exponent can put millions of zeros before the digits, so those are only counted. Zeros at the end change no comparison.
  const padding = exponent < 0 && whole < 1 ? 1 - whole : 0;
  const start = all.search(/[1-9]/);
  let end = all.length;
  while (all[end - 1] === "0") end--;
  if (start < 0) return { sign: 1, whole: whole + padding, zeros: Infinity, digits: "" };
  return { sign: minus ? -1 : 1, whole: whole + padding, zeros: padding + start, digits: all.slice(start, end) };
}

function decimal(a: string, b: string): number {
  const [x, y] = [readDecimal(a), readDecimal(b)];
  return x.sign - y.sign || x.sign * (x.whole - y.whole || order(y.zeros, x.zeros) || order(x.digits, y.digits));
}

export function addCollations({ machine, handle }: Connection): void {
  /** Returns a character for each byte. */
  const read = (at: Pointer, length: number) =>
    machine.bytes.subarray(at, at + length).reduce((text, b) => text + String.fromCharCode(b), "");
  for (const [name, compare] of Object.entries({ uint, time, decimal })) {
    const f = machine.callback(5, "int", (_, aLength: number, a: Pointer, bLength: number, b: Pointer) => {
      machine.checkTime();
      return compare(read(a, aLength), read(b, bLength));
    });
    check(machine.withText(name, (text) => machine.api.sqlite3_create_collation(handle, text, utf8, 0, f)));
  }
}
