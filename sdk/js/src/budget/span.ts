import { day } from "../base/time.js";

/** The time from start until just before end, in Unix milliseconds. */
export interface Span {
  readonly start: number;
  readonly end: number;
}

/** In order, and neither overlapping nor touching. */
export type Spans = readonly Span[];

/** Widens a span to the UTC days that it touches. */
export const wholeDays = (s: Span): Span => ({ start: Math.floor(s.start / day) * day, end: Math.ceil(s.end / day) * day });

export const shift = (s: Span, by: number): Span => ({ start: s.start + by, end: s.end + by });

/** Returns the part of a span that is in another. Even if that is none, its ends are inside the other. */
export function within(s: Span, of: Span): Span {
  const clamp = (t: number) => Math.min(Math.max(t, of.start), of.end);
  return { start: clamp(s.start), end: clamp(s.end) };
}

export const has = (spans: Spans, moment: number): boolean => spans.some((s) => s.start <= moment && moment < s.end);

export function union(spans: Spans, more: Span): Spans {
  if (more.end <= more.start) return spans;
  const met = [more, ...spans.filter((s) => s.start <= more.end && more.start <= s.end)];
  const merged = { start: Math.min(...met.map((s) => s.start)), end: Math.max(...met.map((s) => s.end)) };
  return [...spans.filter((s) => s.end < more.start), merged, ...spans.filter((s) => s.start > more.end)];
}

/** Returns the parts of a span that are in none of some others. */
export function outside(span: Span, spans: Spans): Spans {
  let rest: Spans = [];
  let start = span.start;
  for (const taken of spans) {
    rest = union(rest, { start, end: Math.min(span.end, taken.start) });
    start = Math.max(start, taken.end);
  }
  return union(rest, { start, end: span.end });
}

export const covers = (spans: Spans, others: Spans): boolean => others.every((s) => outside(s, spans).length === 0);

export const lengthOf = (spans: Spans): number => spans.reduce((total, s) => total + s.end - s.start, 0);
