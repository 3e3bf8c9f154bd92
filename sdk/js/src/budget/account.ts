import { day } from "../base/time.js";
import type { Settings } from "../device/settings.js";
import type { Book, State } from "../store/ledger.js";
import { reach } from "./calendar.js";
import { less, plus, type Cost } from "./room.js";
import { has, within, type Span, type Spans } from "./span.js";

/** What all answers have taken from the rows of some days. */
export type Charge = Span & Cost;

/** The cost that stands for a budget which nobody knows. */
export const everything = 1e300;

const nothing: Cost = { epsilon: 0, delta: 0, muSquared: 0 };

/** Adds one answer. Each day has one cap for good, because a cap on each week's spending would bound no row. */
export function charged(charges: readonly Charge[], days: Spans, cost: Cost): Charge[] {
  const all = [...charges];
  for (const span of days) {
    const i = all.findIndex((c) => c.start === span.start && c.end === span.end);
    all[i < 0 ? all.length : i] = { ...span, ...plus(all[i] ?? nothing, cost) };
  }
  return all;
}

/** Returns the most of each kind of cost that any row of some days has been charged. */
export function peak(charges: readonly Charge[], days: Spans): Cost {
  let most = nothing;
  for (const span of days) {
    const near = charges.filter((c) => c.start < span.end && span.start < c.end);
    // The total rises only where a charge starts.
    for (const moment of new Set(near.map((c) => within(c, span).start))) {
      const total = near.filter((c) => has([c], moment)).reduce(plus, nothing);
      most = {
        epsilon: Math.max(most.epsilon, total.epsilon),
        delta: Math.max(most.delta, total.delta),
        muSquared: Math.max(most.muSquared, total.muSquared),
      };
    }
  }
  return most;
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
