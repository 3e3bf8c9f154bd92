import { charged, peak, type Charge } from "../../src/budget/account.js";
import { observe, reach, type Calendar } from "../../src/budget/calendar.js";
import { advance, type BudgetClock } from "../../src/budget/clock.js";
import type { Span } from "../../src/budget/span.js";
import { answerCases } from "./peer.js";

interface Visit {
  device: number;
  server: number;
  retention: number;
  window: Span | null;
  epsilon: number;
}

// Each case is a device's life: at each visit it reads both clocks, and is charged for a window.
await answerCases((visits: Visit[]) => {
  let [calendar, clock, charges]: [Calendar, BudgetClock, Charge[]] = [[], { now: 0 }, []];
  return visits.map(({ device, server, retention, window, epsilon }) => {
    [calendar, clock] = [observe(calendar, device, server), advance(clock, device, server)];
    const reached = reach(calendar, window ?? undefined, device, retention);
    charges = charged(charges, reached.days, { epsilon, delta: 0, muSquared: 0 });
    return { ...reached, clock: clock.now, peak: peak(charges, reached.days).epsilon };
  });
});
