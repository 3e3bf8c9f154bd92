import { Model, type Privacy } from "../gen/pawpaw/plan/v1/plan_pb.js";

/** The plan's message of this name, in plain numbers. A norm is at most 2⁴⁶, so each is exact. */
export interface Block {
  readonly slots: number;
  readonly norm: number;
  readonly slotBound: number;
  readonly weight: number;
  readonly presence: boolean;
  readonly maxNonzero: number;
}

/** Bounds what one report can add to the histogram. */
export interface Shape {
  readonly domainSize: number;
  readonly maxKeyBytes: number;
  readonly maxKeys: number;
  readonly blocks: readonly Block[];
}

/** All that the enclave reads of a plan. */
export interface Terms {
  readonly shape: Shape;
  readonly privacy: Privacy;
}

export const maxKeys = 100_000;
export const maxKeyBytes = 4096;
export const maxNorm = 2 ** 46;

export const block = (slots: number, norm: number, rest: Partial<Block> = {}): Block => ({
  slots,
  norm,
  slotBound: norm,
  weight: 1,
  presence: false,
  maxNonzero: 0,
  ...rest,
});

export const declared = (shape: Shape): boolean => shape.domainSize > 0;

/** Returns the length of the longest key. */
export const keyBytes = (shape: Shape): number => (declared(shape) ? 4 : shape.maxKeyBytes);

/** Returns how many slots of a block one key of a report can set. */
export const mostCells = (b: Block): number => Math.min(b.slots, b.norm, b.maxNonzero || Infinity);

const varintSize = (n: number): number => Math.ceil(n.toString(2).length / 7);

/** Returns the length of every payload: that of the longest one which keeps to the shape. */
export function payloadSize(shape: Shape): number {
  let entry = varintSize(keyBytes(shape)) + keyBytes(shape);
  for (const b of shape.blocks) entry += varintSize(mostCells(b)) + mostCells(b) * (varintSize(b.slots - 1) + varintSize(2 * b.slotBound));
  return varintSize(shape.maxKeys) + shape.maxKeys * entry;
}

/** Returns how many sums a key has in its own row of the enclave's table, with the device count, and how many others it can fill. */
export function sumsPerKey(shape: Shape): { totals: number; cells: number } {
  const wide = shape.blocks.filter((b) => b.slots > 1 || b.presence);
  return { totals: 1 + shape.blocks.length - wide.length, cells: wide.reduce((n, b) => n + mostCells(b), 0) };
}

/** Says whether the reports are secret, and yet the time that the enclave takes over them can show what they hold. */
export function tooWide({ shape, privacy }: Terms): boolean {
  if (privacy.model === Model.NO_DP || privacy.model === Model.LOCAL_DP) return false;
  const { totals, cells } = sumsPerKey(shape);
  return shape.maxKeys * (totals + cells) > 4096 || payloadSize(shape) > 64 << 10;
}

export function sameShape(a: Shape, b: Shape): boolean {
  const flat = (s: Shape): (number | boolean)[] => [
    s.domainSize,
    s.maxKeyBytes,
    s.maxKeys,
    ...s.blocks.flatMap((x) => [x.slots, x.norm, x.slotBound, x.weight, x.presence, x.maxNonzero]),
  ];
  return flat(a).join() === flat(b).join();
}
