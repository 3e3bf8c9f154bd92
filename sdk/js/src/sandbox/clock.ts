// The sandbox replaces SQLite's date functions. It takes 'now', 'localtime' and 'utc' out of a call's arguments, and leaves
// the rest to SQLite. So no clock can be read, and the zone's rules hold in every year, where SQLite's own stop at 2037.
import { fromUtf8 } from "../base/bytes.js";
import { day } from "../base/time.js";
import type { Plain } from "./connection.js";
import { type Borrowed, Span } from "./values.js";

/** Each date function's arity, and the function that SQLite is asked for, if that is another. */
export const dateFunctions: Readonly<Record<string, readonly [arity: number, plain?: string]>> = {
  date: [-1],
  time: [-1],
  datetime: [-1],
  julianday: [-1],
  unixepoch: [-1],
  strftime: [-1],
  timediff: [2],
  current_date: [0, "date"],
  current_time: [0, "time"],
  current_timestamp: [0, "datetime"],
};

type Argument = Borrowed | string;

const subsecond = /^subsec(ond)?$/i;
/** Matches a time that names its zone, which 'utc' then leaves alone. */
const zoned = /:\d\d(\.\d+)?[\t\n\f\r ]*(z|[+-]\d\d:\d\d)[\t\n\f\r ]*$/i;

/** Returns how far local time is ahead of UTC at an instant. */
function offset(at: number): number {
  const d = new Date(at);
  // getTimezoneOffset drops the seconds that zones once had, so it only tells which day it is.
  const clocks =
    ((d.getHours() - d.getUTCHours()) * 3600 + (d.getMinutes() - d.getUTCMinutes()) * 60 + d.getSeconds() - d.getUTCSeconds()) * 1000;
  return clocks + day * Math.round((-d.getTimezoneOffset() * 60_000 - clocks) / day);
}

/** Undoes offset. A local time that happens twice or never gets the answer that SQLite gives. */
const toUtc = (local: number): number => local - offset(local - offset(local - offset(local)));

export function callDate(plain: Plain, now: number, name: string, args: readonly Borrowed[]): Borrowed {
  /** Returns an argument as the date functions read it: up to a NUL. */
  const text = (v: Argument): string => {
    if (!(v instanceof Span)) return typeof v === "string" ? v : "";
    return fromUtf8(plain.machine.bytes.subarray(v.at, v.at + v.length)).split("\0", 1)[0] ?? "";
  };
  const resolve = (v: Argument, word = text(v)): Argument =>
    /^now$/i.test(word) || subsecond.test(word) ? new Date(now).toISOString() : v;
  if (name === "timediff")
    return plain.call(
      name,
      args.map((v) => resolve(v)),
    );

  const first = name === "strftime" ? 1 : 0;
  if (args.length < first) return null;
  const [given = "now", ...modifiers] = args.slice(first);
  const givenText = text(given);
  const start = resolve(given, givenText);
  let subsec = subsecond.test(givenText);
  let time: Argument[] = [start];
  let zone: string | undefined;

  // At each change of zone, all before it becomes one Unix time.
  for (const modifier of modifiers) {
    const word = text(modifier);
    const to = /^(localtime|utc)$/i.test(word) ? word.toLowerCase() : undefined;
    if (!to) {
      time.push(modifier);
      subsec ||= subsecond.test(word);
    } else if (zone ? zone === to : to === "utc" && zoned.test(text(start))) {
      time.push("+0 seconds"); // some modifiers may only come first
    } else {
      const seconds = plain.call("unixepoch", [...time, "subsec"]);
      if (seconds === null) return null;
      const at = Math.round(Number(seconds) * 1000);
      time = [(to === "utc" ? toUtc(at) : at + offset(at)) / 1000, "unixepoch"];
      zone = to;
      subsec &&= to !== "utc"; // SQLite's 'utc' forgets 'subsec'
    }
  }
  return plain.call(dateFunctions[name]?.[1] ?? name, [...args.slice(0, first), ...time, ...(subsec ? ["subsec"] : [])]);
}
