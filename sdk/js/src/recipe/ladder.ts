import { bitsOf, fromBits, round } from "./numbers.js";
import type { Slot } from "./payload.js";

/** A run of slots, which stand for the powers of two from 2^least up. */
export interface Ladder {
  readonly first: number;
  readonly least: number;
  readonly rungs: number;
}

const power = (n: number): number => fromBits(BigInt(n + 1023) << 52n);

/** Splits a share between the rungs around x ≥ 0, so that they average x. Below the first rung, a part is for zero, which has no slot. */
export function split({ first, least, rungs }: Ladder, x: number, share: number): Slot[] {
  const size = Math.min(x, power(least + rungs - 1));
  const rung = Math.max(Number((bitsOf(size) >> 52n) & 2047n) - 1023 - least, -1);
  const upper = round((rung < 0 ? size / power(least) : size / power(least + rung) - 1) * share);
  const slots: Slot[] = [
    [first + rung, share - upper],
    [first + rung + 1, upper],
  ];
  return slots.filter(([slot, part]) => slot >= first && part > 0);
}
