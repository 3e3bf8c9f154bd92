import { day, hour } from "../base/time.js";

/** Relates the device's clock, which can jump, to the steady time that rows age by. */
interface Reading {
  readonly steady: number;
  readonly wall: number;
}

/**
 * Ages the rows. After a leap they are hidden at once, which is the safe way to be wrong, but not deleted
 * until the leap is believed. If the clock goes back first, the leap is undone.
 */
export interface RowClock extends Reading {
  /** The reading before a leap that is not yet believed, and the wall time that it landed on. */
  readonly held?: Reading & { readonly landed: number };
}

/** A longer step may be a fault of the clock's. It is believed once the clock has gone on from there for a day. */
export const leap = 36 * hour;

export function tick(clock: RowClock, wall: number): RowClock {
  const undone = clock.held !== undefined && wall < clock.held.landed;
  const from: Reading = undone ? clock.held : clock;
  const [step, behind] = [wall - from.wall, from.steady - wall];
  // While the wall is behind, steady time follows its steps, but not one that goes back or that puts it right.
  const steady = behind <= 0 ? wall : step > 0 && step <= behind ? from.steady + step : from.steady;
  if (from.steady !== 0 && steady - from.steady > leap)
    return { steady, wall, held: { steady: from.steady, wall: from.wall, landed: wall } };
  return !undone && clock.held && wall - clock.held.landed < day ? { steady, wall, held: clock.held } : { steady, wall };
}

/** Returns the steady time by which rows are deleted. */
export const believed = (clock: RowClock): number => (clock.held ?? clock).steady;
