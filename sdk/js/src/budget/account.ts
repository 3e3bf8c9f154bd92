import { day } from "../base/time.js";
import type { Settings } from "../device/settings.js";
import type { Book, State } from "../store/ledger.js";
import { reach } from "./calendar.js";
import { less, plus, type Cost } from "./room.js";
import { outside, within, type Span, type Spans } from "./span.js";

/** What all answers have taken from each row of a span. */
export type Charge = Span & Cost;

/** The cost that stands for a budget which nobody knows. */
export const everything = 1e300;

const nothing: Cost = { epsilon: 0, delta: 0, muSquared: 0 };

const overlap = (a: Span, b: Span) => a.start < b.end && b.start < a.end;

/**
 * Adds one answer. Each day has one cap for good, because a cap on each week's spending would bound no row.
 * Charges are in order and never overlap, so that a server which shifts the days cannot make them slow to add up.
 */
export function charged(charges: readonly Charge[], days: Spans, cost: Cost): Charge[] {
  let all = [...charges];
  for (const span of days) {
    const met = all.filter((c) => overlap(c, span));
    const split = (c: Charge) => [...outside(c, [span]).map((rest) => ({ ...c, ...rest })), { ...within(c, span), ...plus(c, cost) }];
    const fresh = outside(span, met).map((gap) => ({ ...gap, ...cost }));
    all = [...all.filter((c) => !overlap(c, span)), ...met.flatMap(split), ...fresh].sort((a, b) => a.start - b.start);
  }
  return all;
}

/** Returns the most of each kind of cost that any row of some days has been charged. */
export function peak(charges: readonly Charge[], days: Spans): Cost {
  const met = charges.filter((c) => days.some((span) => overlap(c, span)));
  const most = (kind: keyof Cost) => met.reduce((n, c) => Math.max(n, c[kind]), 0);
  return { epsilon: most("epsilon"), delta: most("delta"), muSquared: most("muSquared") };
}

/** What the device has spent, as of one moment. */
export class Account {
  /** The days that may still have rows. */
  readonly retained: Spans;
  /** The promises of the answers in the last 24 hours, and in a rolling budget's period. */
  readonly today: Cost[];
  readonly period: Cost[];
  charges: readonly Charge[];

  constructor(
    readonly settings: Settings,
    state: State,
    book: Book,
    now: number,
  ) {
    const since = (length: number) =>
      book.entries
        .filter((e) => e.spent !== undefined && e.spent > state.clock.now - length)
        .map(({ epsilon, delta }) => ({ epsilon, delta, muSquared: 0 }));
    this.retained = reach(state.calendar, undefined, now, settings.longestRetention).days;
    this.today = since(day);
    this.period = since(settings.rolling?.period ?? 0);
    this.charges = book.charges;
  }

  /** Returns the budgets that apply, and what has been taken from each. */
  limits(days: Spans): { rolling: boolean; cap: Cost; spent: Cost }[] {
    const { rolling, daily } = this.settings;
    return [
      ...(rolling ? [{ rolling: true, cap: rolling, spent: this.period.reduce(plus, nothing) }] : []),
      ...(daily ? [{ rolling: false, cap: daily, spent: peak(this.charges, days) }] : []),
    ];
  }

  /** Returns the most that one more answer could take from some days. */
  left(days: Spans): { epsilon: number; delta: number } {
    const left = this.limits(days).map((l) => less(l.cap, l.spent));
    return { epsilon: Math.min(...left.map((c) => c.epsilon)), delta: Math.min(...left.map((c) => c.delta)) };
  }
}
