// The thresholds that an enclave derives from a plan. They depend on which noise it picks, so its choice is repeated here.

import { Mechanism, Model } from "../gen/pawpaw/plan/v1/plan_pb.js";
import { type Allowance, gaussianNoise, type Noise, planned, weights } from "./gaussian.js";
import { left } from "./growth.js";
import { type Block, declared, type Shape, type Terms } from "./shape.js";
import { bestStaircase, beyond, sigmaOf } from "./staircase.js";

/** The chance that a device includes its key under sampleAndThreshold. */
export const sampleRate = (epsilon: number): number => -Math.expm1(-epsilon) / 2;

/** Returns the lowest of any release. A run that the first version of the enclave began did not pay for its room. */
export function lowestThreshold(terms: Terms): number {
  const { shape, privacy } = terms;
  const raised = (...derived: number[]): number => Math.max(Math.min(...derived), privacy.kAnonThreshold);
  switch (privacy.model) {
    case Model.CENTRAL_DP:
      if (declared(shape)) return raised(0);
      return raised(...[...planned(shape, privacy, privacy).map((a) => gaussianNoise(shape, a)), ...noises(terms)].map((n) => n.threshold));
    case Model.SAMPLE_AND_THRESHOLD:
      return raised(...[privacy, left(terms)].map(({ epsilon, delta }) => sampleThreshold(sampleRate(privacy.epsilon), epsilon, delta)));
    case Model.NO_DP:
      return raised(declared(shape) ? 0 : 1);
    default:
      return 0; // the enclave cannot tell which devices hold a key
  }
}

/** Solves δ ≤ exp(−τ KL(q‖p)/q) for τ (Bharadwaj and Cormode, 2022). */
function sampleThreshold(p: number, epsilon: number, delta: number): number {
  const miss = Math.exp(-epsilon) * (1 - p);
  const q = 1 - miss;
  return Math.ceil((-Math.log(delta) * q) / (q * Math.log(q / p) - miss * epsilon));
}

/** How much wider a 95% interval is for Laplace noise than for Gaussian noise of the same σ. */
const heavyTails = 1.09;

/** Gaussian noise is less long before a key has so many single totals. */
const maxBox = 150;

const isWide = (b: Block): boolean => !b.presence && b.slots > 1;

const boxBounds = (shape: Shape): number[] => [1, ...shape.blocks.filter((b) => !b.presence && b.slots === 1).map((b) => b.slotBound)];

/** Returns the noise of each kind of release of a new run with open keys: the staircase if it is nowhere worse, and else the Gaussian. */
function noises(terms: Terms): Noise[] {
  const { shape, privacy } = terms;
  const budget = left(terms);
  const allowances = planned(shape, privacy, budget);
  const pure =
    privacy.mechanism !== Mechanism.GAUSSIAN &&
    boxBounds(shape).length <= maxBox &&
    allowances.every((allowance) => {
      const race = new Race(shape, allowance, privacy.kAnonThreshold);
      const noise = race.staircase();
      return race.boxWins(noise) && race.slotsWin(noise, true);
    });
  // A run that is closed before any release gives its one release everything.
  return [...allowances, { ...budget, share: 1, chances: shape.maxKeys }].map((allowance) =>
    pure ? new Race(shape, allowance, privacy.kAnonThreshold).staircase() : gaussianNoise(shape, allowance),
  );
}

/** Compares pure ε noise with Gaussian noise, for one release. */
class Race {
  private readonly gaussian: Noise;
  private readonly wide: number;
  private readonly bounds: number[];

  constructor(
    private readonly shape: Shape,
    private readonly allowance: Allowance,
    private readonly kAnonThreshold: number,
  ) {
    this.gaussian = gaussianNoise(shape, allowance);
    this.wide = shape.blocks.filter(isWide).length;
    this.bounds = boxBounds(shape);
  }

  slotsWin(pure: Noise, wide: boolean): boolean {
    return this.shape.blocks.every((b, i) => isWide(b) !== wide || heavyTails * (pure.sigmas[i] ?? 0) <= (this.gaussian.sigmas[i] ?? 0));
  }

  /** Less is asked of a device count that is beside wide blocks, which need the budget more. */
  boxWins(pure: Noise): boolean {
    return (
      (this.wide > 0 ? 1 : heavyTails) * pure.deviceSigma <= this.gaussian.deviceSigma &&
      pure.threshold <= Math.max(this.gaussian.threshold, this.kAnonThreshold) &&
      this.slotsWin(pure, false)
    );
  }

  /** The box gets the part of ε that makes the total variance least, or if it then loses, as much more as it needs. */
  staircase(): Noise {
    const d = this.bounds.length;
    let low = 1 / (1 + this.wide * Math.cbrt(6 / (d * (d + 1) * (d + 2))));
    const first = this.withPart(low);
    if (this.wide === 0 || this.boxWins(first)) return first;
    let high = (99 + low) / 100;
    for (let i = 0; i < 12; i++) {
      const middle = (low + high) / 2;
      if (this.boxWins(this.withPart(middle))) high = middle;
      else low = middle;
    }
    return this.withPart(high);
  }

  private withPart(part: number): Noise {
    const { shape, allowance } = this;
    const { all, sums } = weights(shape);
    const epsilon = (((allowance.epsilon * sums) / all) * allowance.share) / shape.maxKeys;
    const box = bestStaircase(epsilon * part, this.bounds);
    const sigma = sigmaOf(box);
    const laplace = (decay: number): number => Math.sqrt(2 * Math.exp(-decay)) / -Math.expm1(-decay);
    return {
      deviceSigma: sigma(1),
      sigmas: shape.blocks.map((b) =>
        b.presence ? 0 : isWide(b) ? laplace((epsilon * (1 - part)) / this.wide / b.norm) : sigma(b.slotBound),
      ),
      // The noise needs no δ. A millionth is left for rounding.
      threshold: 1 + beyond(box, (allowance.delta * (1 - 1e-6)) / allowance.chances),
    };
  }
}
