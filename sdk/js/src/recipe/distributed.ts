// The scheme of distributedDP. Every device sends every declared key, with a share of noise on each measure.

import { type Measure, measuresOf } from "./additive.js";
import { clamp } from "./numbers.js";
import { single, type Slot } from "./payload.js";
import type { Random } from "./random.js";
import type { Group } from "./sample.js";
import type { Scheme } from "./scheme.js";
import { block } from "./shape.js";
import type { Spec } from "./spec.js";
import { declaredKey } from "./values.js";

/** The room for a share, in units of 1/decay. A share needs more with chance below e⁻⁶⁴. */
const shareTail = 64;

export function distributed(spec: Spec): Scheme {
  // The enclave's own device count is just the number of reports, so the real one travels as the first block.
  const devices: Measure = { block: block(1, 1), slots: () => single(1) };
  const parts = [devices, ...measuresOf(spec)].map((measure, _, all) => {
    // Each measure has an equal part of ε, and an L1 sensitivity of its norm on each key.
    const decay = spec.privacy.epsilon / (all.length * spec.maxKeys * measure.block.norm);
    const room = measure.block.norm + Math.ceil(shareTail / decay);
    const draw = negativeBinomial(1 / spec.privacy.minReports, decay);
    const noised = (group: Group | undefined, random: Random): Slot[] => {
      const own = (group && measure.slots(group)[0]?.[1]) ?? 0;
      return single(clamp(own + draw(random) - draw(random), -room, room));
    };
    return { room, noised };
  });
  const { domainSize } = spec.keys;
  return {
    shape: { domainSize, maxKeyBytes: 0, maxKeys: domainSize, blocks: parts.map(({ room }) => block(1, room)) },
    entries(groups, random) {
      const byKey = new Map(groups.map((group) => [group.key, group]));
      return Array.from({ length: domainSize }, (_, index) => {
        const key = declaredKey(index);
        return { key, slots: (i) => parts[i]?.noised(byKey.get(key), random) ?? [] };
      });
    },
  };
}

/**
 * Returns what draws with P(x) ∝ Γ(x + shape)/x! × aˣ, where a = e^−decay, as a Poisson number of logarithmic draws.
 * Unlike the usual gamma mixture, that stays accurate when the shape is tiny.
 */
export function negativeBinomial(shape: number, decay: number): (random: Random) => number {
  const logGap = logOneMinusExp(-decay);
  return (random) => {
    let x = 0;
    for (let wait = exponential(random); wait < -shape * logGap; wait += exponential(random)) {
      // A logarithmic draw is geometric, with the random ratio 1 − (1 − a)^U (Kemp, 1981).
      const logRatio = logOneMinusExp(logGap * (1 - random.fraction()));
      x += 1 + Math.floor(exponential(random) / -logRatio);
    }
    return x;
  };
}

const exponential = (random: Random): number => -Math.log1p(-random.fraction());

/** Returns ln(1 − eˣ) for x < 0, accurately at both ends. */
const logOneMinusExp = (x: number): number => (x > -Math.LN2 ? Math.log(-Math.expm1(x)) : Math.log1p(-Math.exp(x)));
