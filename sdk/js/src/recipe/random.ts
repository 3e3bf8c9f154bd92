import { randomBytes } from "../base/bytes.js";

const range = 2 ** 53;

/** Draws numbers from a source of bytes, which outside tests is the platform's cryptographic generator. */
export class Random {
  private pool: DataView = new DataView(new ArrayBuffer(0));
  private used = 0;

  constructor(readonly bytes: (length: number) => Uint8Array = randomBytes) {}

  /** Returns a multiple of 2⁻⁵³ in [0, 1). */
  fraction(): number {
    if (this.used === this.pool.byteLength) {
      this.pool = viewOf(this.bytes(1024));
      this.used = 0;
    }
    this.used += 8;
    return fractionAt(this.pool, this.used - 8);
  }

  /** Returns a whole number from 0 to n − 1, each with exactly the same chance. */
  below(n: number): number {
    for (;;) {
      const x = this.fraction() * range;
      if (x < range - (range % n)) return x % n;
    }
  }

  among<T>(items: readonly T[]): T | undefined {
    return items.length > 0 ? items[this.below(items.length)] : undefined;
  }
}

export const viewOf = (bytes: Uint8Array): DataView => new DataView(bytes.buffer, bytes.byteOffset, bytes.length);

/** Reads 53 bits of 8 bytes as a number in [0, 1). */
export const fractionAt = (view: DataView, at: number): number => ((view.getUint32(at) >>> 11) * 2 ** 32 + view.getUint32(at + 4)) / range;
