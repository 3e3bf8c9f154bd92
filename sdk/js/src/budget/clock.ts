import { day } from "../base/time.js";
import { tolerance } from "./calendar.js";

/**
 * The time by which a rolling budget, and the count of a day's answers, come back. It moves only as far as both
 * the device's clock and the server's have, so neither can hurry it alone.
 */
export interface BudgetClock {
  readonly now: number;
  /** The last readings, and the latest time on the device's clock that has been counted. */
  readonly last?: { readonly device: number; readonly server: number; readonly mark: number };
}

/** Takes a reading of both clocks. Going back and coming forward again gains nothing. */
export function advance({ now, last }: BudgetClock, device: number, server: number): BudgetClock {
  if (!last) return { now, last: { device, server, mark: device } };
  const [byDevice, byServer] = [device - last.device, server - last.server];
  const both = Math.max(0, Math.min(byDevice, byServer));
  // The clock may have been set back for good, so ordinary steps still count.
  if (device < last.mark) return { now: now + Math.min(both, day), last: { device, server, mark: last.mark } };
  const step = Math.min(both, device - last.mark);
  // A lead that the server disputes leaves the mark behind, or one leap would stop the clock for as long.
  const agreed = step > 0 && Math.abs(byDevice - byServer) <= tolerance;
  return { now: now + step, last: { device, server, mark: agreed ? device : last.mark + step } };
}
