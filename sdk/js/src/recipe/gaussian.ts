// The enclave's Gaussian noise. A device derives it only to charge a plan and to judge it.

import { gaussianDelta, tail } from "../budget/room.js";
import type { Privacy } from "../gen/pawpaw/plan/v1/plan_pb.js";
import { declared, type Shape } from "./shape.js";

/** What one release may spend: a share of some ε and δ. The threshold's δ is cut into a part for each chance that a lone key has. */
export interface Allowance {
  readonly epsilon: number;
  readonly delta: number;
  readonly share: number;
  readonly chances: number;
}

export interface Noise {
  /** The standard deviation on the device count, and on each slot of each block. It is 0 for a presence block. */
  readonly deviceSigma: number;
  readonly sigmas: readonly number[];
  /** The least noisy count of a released key, before `kAnonThreshold` raises it. */
  readonly threshold: number;
}

/** Returns the allowances of a run's last release and of any earlier one, as planned. */
export function planned(shape: Shape, privacy: Privacy, { epsilon, delta }: Pick<Allowance, "epsilon" | "delta">): Allowance[] {
  const { lastShare, releases } = privacy;
  const shares = releases > 1 ? [lastShare, (1 - lastShare) / (releases - 1)] : [lastShare];
  return shares.map((share) => ({ epsilon, delta, share, chances: shape.maxKeys * releases }));
}

/** Returns the least positive number that passes a monotone test, erring upwards. */
export function smallest(passes: (x: number) => boolean): number {
  let [low, high] = [0, 1];
  while (high < Infinity && !passes(high)) [low, high] = [high, 2 * high];
  for (let i = 0; i < 64; i++) {
    const middle = (low + high) / 2;
    if (passes(middle)) high = middle;
    else low = middle;
  }
  return high;
}

/** Returns the smallest σ that makes a sum of sensitivity 1 (ε, δ)-private. */
export const gaussianSigma = (epsilon: number, delta: number): number => smallest((sigma) => gaussianDelta(epsilon, 1 / sigma) <= delta);

/** Returns the weight of all of a key's columns, and of those that are not presence blocks. The device count's is 1. */
export function weights(shape: Shape): { all: number; sums: number } {
  let [all, sums] = [1, 1];
  for (const b of shape.blocks) {
    all += b.weight;
    if (!b.presence) sums += b.weight;
  }
  return { all, sums };
}

/** The fraction by which the enclave's σ may exceed the derived one. */
const sigmaMargin = 1e-4;

export function gaussianNoise(shape: Shape, allowance: Allowance): Noise {
  const { all, sums } = weights(shape);
  // With open keys, the other half pays for the threshold.
  const delta = declared(shape) ? allowance.delta : allowance.delta / 2;
  const deviceSigma = gaussianSigma((allowance.epsilon * sums) / all, delta) * Math.sqrt((shape.maxKeys * sums) / allowance.share);
  const sigmas = shape.blocks.map((b) => (b.presence ? 0 : (deviceSigma * b.norm) / Math.sqrt(b.weight)));
  if (declared(shape)) return { deviceSigma, sigmas, threshold: 0 };
  const reach = smallest((z) => -Math.expm1(allowance.chances * Math.log1p(-tail(z))) <= delta);
  // The noise is rounded before the comparison, which can lift a count by a half.
  return { deviceSigma, sigmas, threshold: Math.ceil(1 + deviceSigma * (1 + sigmaMargin) * reach + 0.5) };
}
