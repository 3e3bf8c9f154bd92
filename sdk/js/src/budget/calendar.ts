import { minute } from "../base/time.js";
import { outside, shift, union, wholeDays, within, type Span, type Spans } from "./span.js";

/**
 * A calendar finds a window's rows. A window is by the server's clock, and a row keeps the stamp that the device's gave it.
 * Each stretch is some check-ins, first to last by the server's clock, at which the device's was `skew` ahead.
 */
export type Calendar = readonly { readonly skew: number; readonly first: number; readonly last: number }[];

/** A smaller difference between the clocks is mostly the network's delay. */
export const tolerance = minute;

const maxStretches = 16;

export const skewOf = (calendar: Calendar): number => calendar.at(-1)?.skew ?? 0;

/** Returns the calendar after a reading of both clocks. */
export function observe(calendar: Calendar, device: number, server: number): Calendar {
  // What the server has taken back was never so.
  const kept = calendar.filter((s) => s.first <= server + tolerance);
  const newest = kept.at(-1);
  const skew = device - server;
  if (newest && Math.abs(skew - newest.skew) <= tolerance) return [...kept.slice(0, -1), { ...newest, last: server }];
  return [...kept, { skew: Math.abs(skew) <= tolerance ? 0 : skew, first: server, last: server }].slice(-maxStretches);
}

/** The rows that one answer may read, by their stamps. */
export interface Reach {
  readonly rows: Spans;
  /** The whole days that it is charged to, which cover the rows. */
  readonly days: Spans;
  /** The device's clock has run so far ahead that the window's rows count as expired. */
  readonly leapt: boolean;
}

/** With no window, it is all retained rows. A server that lies about the time can choose the reach, but whatever it reads is charged. */
export function reach(calendar: Calendar, window: Span | undefined, device: number, retention: number): Reach {
  const skew = skewOf(calendar);
  const now = device - skew;
  const retained = { start: now - retention, end: wholeDays({ start: now, end: now + 1 }).end };
  const wanted = window ? within(window, retained) : retained;
  let [rows, days, claimed]: [Spans, Spans, Spans] = [[], [], []];
  let leapt = false;
  for (const s of possible(calendar, retained)) {
    for (const piece of outside(shift(within(wanted, s), s.skew), claimed)) {
      rows = union(rows, piece);
      days = union(days, shift(wholeDays(shift(piece, -s.skew)), s.skew));
      leapt ||= piece.end <= device - retention && Math.abs(s.skew) < skew;
    }
    claimed = union(claimed, shift(s, s.skew));
  }
  if (!window) rows = days = union(days, shift(wholeDays(retained), skew));
  return { rows, days, leapt };
}

/** Between two check-ins either one's skew may have held. The smallest goes first, so that a stamp which can be right is taken to be. */
function possible(calendar: Calendar, retained: Span): (Span & { skew: number })[] {
  if (calendar.length === 0) return [{ ...retained, skew: 0 }];
  const all = calendar.map(({ skew, first }, i) => ({
    skew,
    start: Math.max(retained.start, Math.min(calendar[i - 1]?.last ?? -Infinity, first)),
    end: Math.min(retained.end, calendar[i + 1]?.first ?? Infinity),
  }));
  return all.sort((a, b) => Math.abs(a.skew) - Math.abs(b.skew));
}
