// The enclave's staircase noise, for a key's single totals. Box j reaches j × bound + ⌊γ × bound⌋ along each. One box is drawn,
// with a chance in proportion to e^(−decay × j) times its number of points, and then one of its points.

import { smallest } from "./gaussian.js";

export interface Staircase {
  readonly decay: number;
  readonly gamma: number;
  /** The first is the device count's, which is 1. */
  readonly bounds: readonly number[];
}

/** Σ aʲ P(j) over j ≥ 0, for a polynomial P = Σ cₖ C(j, k). It keeps the weights cₖ (a/(1 − a))ᵏ as shares of their sum. */
interface Series {
  readonly odds: number;
  readonly logSum: number;
  readonly shares: readonly number[];
}

/** Multiplies P by slope × j + start, using j C(j, k) = k C(j, k) + (k + 1) C(j, k + 1). */
function times({ odds, logSum, shares }: Series, slope: number, start: number): Series {
  const next: number[] = [];
  let [sum, rises] = [0, 0];
  shares.forEach((share, k) => {
    const stays = share * (start + slope * k);
    next.push(rises + stays);
    rises = share * slope * (k + 1) * odds;
    sum = sum + stays + rises;
  });
  next.push(rises);
  return { odds, logSum: logSum + Math.log(sum), shares: next.map((weight) => weight / sum) };
}

/** Returns the series of the boxes' numbers of points, counting boxes from a level. */
const points = ({ decay, gamma, bounds }: Staircase, from: number): Series =>
  bounds.reduce<Series>((series, b) => times(series, 2 * b, 2 * (from * b + Math.floor(gamma * b)) + 1), {
    odds: 1 / Math.expm1(decay),
    logSum: 0,
    shares: [1],
  });

/** Returns what gives the standard deviation of a total from its bound. */
export function sigmaOf(staircase: Staircase): (bound: number) => number {
  const all = points(staircase, 0);
  const once = times(all, 1, 0);
  const mean = Math.exp(once.logSum - all.logSum);
  const meanSquare = Math.exp(times(once, 1, 0).logSum - all.logSum);
  return (b) => {
    // A uniform draw from −h to h has the variance h(h + 1)/3.
    const g = Math.floor(staircase.gamma * b);
    return Math.sqrt((b * b * meanSquare + b * (2 * g + 1) * mean + g * (g + 1)) / 3);
  };
}

/** Returns the one whose totals have the least variance, each in units of its bound. */
export function bestStaircase(decay: number, bounds: readonly number[]): Staircase {
  let [best, least] = [0, Infinity];
  for (let i = 0; i < 40; i++) {
    // Twentieths, and then ever smaller steps, which only a large ε wants.
    const gamma = i < 20 ? i / 20 : 0.05 / 2 ** (i - 19);
    const sigma = sigmaOf({ decay, gamma, bounds });
    const variance = bounds.reduce((sum, b) => sum + (sigma(b) / b) ** 2, 0);
    if (variance < least * (1 - 1e-9)) [best, least] = [gamma, variance];
  }
  return { decay, gamma: best, bounds };
}

/** Returns the least t > 0 that the device count's noise reaches with at most some chance. */
export function beyond(staircase: Staircase, chance: number): number {
  const all = points(staircase, 0).logSum;
  const others = { ...staircase, bounds: staircase.bounds.slice(1) };
  // Box t + i has i + 1 values of the count from t up, for each point of the other totals.
  const logChance = (t: number): number => times(points(others, t), 1, 1).logSum - staircase.decay * t - all;
  return Math.ceil(smallest((x) => logChance(Math.ceil(x)) <= Math.log(chance)));
}
