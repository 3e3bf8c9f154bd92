import { clamp, pow10, round } from "./numbers.js";

/** A fixed-point encoding: x becomes round((x − origin) × scale) − offset, within ±bound. Powers of ten keep prices exact. */
export interface Grid {
  readonly origin: number;
  readonly scale: number;
  readonly offset: number;
  readonly bound: number;
}

/** The least number of steps across a column's range. */
export const sumSteps = 1e6;

/** Returns the fewest digits, from the least up, that cut a width into so many steps. */
export function digitsFor(width: number, steps: number, least: number): number {
  let digits = least;
  while (width * pow10(digits) < steps) digits++;
  return digits;
}

/** It keeps zero at zero, so that a total needs no count. */
export function plainGrid(low: number, high: number): Grid {
  const scale = pow10(digitsFor(high - low, sumSteps, 0));
  return { origin: 0, scale, offset: 0, bound: round(Math.max(-low, high) * scale) };
}

/** It puts zero in the middle of the range, which halves the sensitivity at least. */
export function centredGrid(low: number, high: number, digits = digitsFor(high - low, sumSteps, 0)): Grid {
  const scale = pow10(digits);
  const steps = round((high - low) * scale);
  const offset = Math.floor(steps / 2);
  return { origin: low, scale, offset, bound: steps - offset };
}

export const onGrid = ({ origin, scale, offset, bound }: Grid, x: number): number =>
  clamp(round((x - origin) * scale) - offset, -bound, bound);
