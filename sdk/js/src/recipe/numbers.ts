// Arithmetic whose last bit every device must agree on.

/** It is false for NaN. */
export const within = (x: number, low: number, high: number): boolean => x >= low && x <= high;

export const clamp = (x: number, low: number, high: number): number => Math.min(Math.max(x, low), high);

/** Halves go away from zero, where Math.round takes them up. */
export const round = (x: number): number => (x < 0 ? -Math.round(-x) : Math.round(x));

/** Returns 10ⁿ as Go's math.Pow10 does, from two numbers that are correctly rounded. The operator ** differs between engines. */
export function pow10(n: number): number {
  const rest = Math.abs(n) % 32;
  const [coarse, fine] = [Number(`1e${n - Math.sign(n) * rest}`), Number(`1e${rest}`)];
  return n < 0 ? coarse / fine : coarse * fine;
}

const view = new DataView(new ArrayBuffer(8));

export function bitsOf(x: number): bigint {
  view.setFloat64(0, x);
  return view.getBigUint64(0);
}

export function fromBits(bits: bigint): number {
  view.setBigUint64(0, bits);
  return view.getFloat64(0);
}
