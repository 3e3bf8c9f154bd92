/** An amount of privacy loss. Gaussian noise is counted apart, as the square of its sensitivity over σ, which adds up exactly. */
export interface Cost {
  readonly epsilon: number;
  readonly delta: number;
  readonly muSquared: number;
}

export const plus = (a: Cost, b: Cost): Cost => ({
  epsilon: a.epsilon + b.epsilon,
  delta: a.delta + b.delta,
  muSquared: a.muSquared + b.muSquared,
});

/** Returns the chance that a standard normal variable exceeds x, to 13 digits. A library's tables would not fit the page's script. */
export function tail(x: number): number {
  if (x < 0) return 1 - tail(-x);
  // Near zero, the series x + x³/3 + x⁵/15 + …, and further out Laplace's continued fraction. Each is summed from its far end.
  const near = x < 1.5;
  let sum = x;
  for (let n = 200; n > 0; n--) sum = x + (near ? (sum * x * x) / (2 * n + 1) : n / sum);
  const density = Math.exp((-x * x) / 2) / Math.sqrt(2 * Math.PI);
  return near ? 0.5 - density * sum : density / sum;
}

/** Returns the exact δ of Gaussian noise at ε, where μ is the sensitivity over σ (Balle and Wang, 2018). */
export const gaussianDelta = (epsilon: number, mu: number): number =>
  tail(epsilon / mu - mu / 2) - Math.exp(epsilon) * tail(epsilon / mu + mu / 2);

const splits = 20;

/** Keeps ten answers of ε = 0.1 within a cap of 1. */
const slack = 1 + 1e-9;

/**
 * Returns what a cap leaves to plain reports beside some Gaussian ones, or undefined if those do not fit. A cap is a union of
 * fixed splits whose δ add up to its own, because a server that sees each result can choose among them.
 */
function plainRoom(cap: Cost, muSquared: number): Omit<Cost, "muSquared"> | undefined {
  if (muSquared === 0) return cap;
  for (let i = splits - 1; i >= 0; i--) {
    // The formula overflows past an ε of some hundreds, where a smaller one is the safe way to be wrong.
    const delta = gaussianDelta(Math.min(cap.epsilon * (1 - i / splits), 300), Math.sqrt(muSquared));
    if (delta <= cap.delta * (i === 0 ? 0.6 : 0.3 / (splits - 1))) return { epsilon: (cap.epsilon * i) / splits, delta: cap.delta * 0.1 };
  }
  return undefined;
}

/** Returns the most that a plain report can still take from a cap after some spending. */
export function less(cap: Cost, spent: Cost): Cost {
  const { epsilon, delta } = plainRoom(cap, spent.muSquared) ?? { epsilon: 0, delta: 0 };
  return { epsilon: Math.max(0, epsilon - spent.epsilon), delta: Math.max(0, delta - spent.delta), muSquared: 0 };
}

/** Says in which parts a cost is past a cap. */
export function exceeds(cost: Cost, cap: Cost): { epsilon: boolean; delta: boolean } {
  const room = plainRoom(cap, cost.muSquared);
  return { epsilon: !room || cost.epsilon > room.epsilon * slack, delta: !!room && cost.delta > room.delta * slack };
}
