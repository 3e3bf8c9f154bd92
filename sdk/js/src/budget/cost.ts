import { Mechanism } from "../gen/pawpaw/plan/v1/plan_pb.js";
import type { Codec } from "../recipe/codec.js";
import { gaussianSigma, weights } from "../recipe/gaussian.js";
import { left, roomDelta } from "../recipe/growth.js";
import { declared } from "../recipe/shape.js";
import { lowestThreshold } from "../recipe/threshold.js";
import type { Cost } from "./room.js";

export type { Cost };

/** Returns a plan's cost as that of any mechanism that keeps its promise. */
export const promised = ({ epsilon, delta }: Codec): Cost => ({ epsilon, delta, muSquared: 0 });

/** Returns what one report takes from a day. Only a plan that names Gaussian noise is sure to get it. */
export function costOf(codec: Codec): Cost {
  const { shape, privacy } = codec;
  if (privacy.mechanism !== Mechanism.GAUSSIAN) return promised(codec);
  // The ε of presence blocks, and the δ of the threshold and of the room for open keys, add up plainly all the same.
  const { all, sums } = weights(shape);
  const forReleases = left(codec).epsilon;
  const epsilon = forReleases * ((all - sums) / all);
  const delta = declared(shape) ? 0 : codec.delta * ((1 + roomDelta) / 2);
  // Whatever is ε-private is also as private as Gaussian noise with μ² = πε²/2, so the room adds up with the noise.
  const room = codec.epsilon - forReleases;
  return { epsilon, delta, muSquared: gaussianSigma(forReleases - epsilon, codec.delta - delta) ** -2 + (Math.PI / 2) * room * room };
}

/** Returns the lowest threshold that an enclave may apply to a key's devices, whichever version of it began the run. */
export const leastThreshold = (codec: Codec): number => lowestThreshold(codec);
