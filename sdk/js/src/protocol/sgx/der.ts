// A reader of DER that takes one encoding of each value, and only the types that Intel's certificates and lists have.
import { type Bytes, fromUtf8, toHex } from "../../base/bytes.js";
import { parseTime } from "../text.js";

export const Tag = {
  boolean: 0x01,
  integer: 0x02,
  bits: 0x03,
  octets: 0x04,
  oid: 0x06,
  utf8: 0x0c,
  printable: 0x13,
  utcTime: 0x17,
  generalizedTime: 0x18,
  sequence: 0x30,
  set: 0x31,
  /** Add a field's number to this. */
  explicit: 0xa0,
} as const;

export function wellFormed(holds: boolean): asserts holds {
  if (!holds) throw new Error("its DER is malformed");
}

/** Reads the elements that lie end to end in some bytes. */
export class Der {
  constructor(private rest: Bytes) {}

  /** Returns a reader of what is inside the one sequence that some bytes are. */
  static of(bytes: Bytes): Der {
    const all = new Der(bytes);
    const inside = all.enter();
    all.end();
    return inside;
  }

  more(): boolean {
    return this.rest.length > 0;
  }

  end(): void {
    wellFormed(!this.more());
  }

  at(tag: number): boolean {
    return this.rest[0] === tag;
  }

  /** Returns the next element with its tag and length. With no tag given, it may have any. */
  whole(tag?: number): Bytes {
    return this.#next(tag).whole;
  }

  content(tag: number): Bytes {
    return this.#next(tag).content;
  }

  enter(tag: number = Tag.sequence): Der {
    return new Der(this.content(tag));
  }

  /** Enters each of the remaining elements in turn. */
  *each(tag: number = Tag.sequence): Generator<Der> {
    while (this.more()) yield this.enter(tag);
  }

  /** Returns the hexadecimal of an identifier's content. */
  oid(): string {
    return toHex(this.content(Tag.oid));
  }

  /** Returns the big-endian bytes of an integer that is not negative, with no leading zero. */
  natural(): Bytes {
    const bytes = this.content(Tag.integer);
    const [first = 0x80, second = 0x80] = bytes;
    wellFormed(first < 0x80 && (first > 0 || second >= 0x80));
    return bytes.subarray(first === 0 ? 1 : 0);
  }

  smallNumber(): number {
    const bytes = this.natural();
    wellFormed(bytes.length <= 4);
    return bytes.reduce((n, b) => n * 256 + b, 0);
  }

  /** Reads a boolean that is false if it is left out. */
  flag(): boolean {
    const value = this.at(Tag.boolean) ? toHex(this.content(Tag.boolean)) : "00";
    wellFormed(value === "00" || value === "ff");
    return value === "ff";
  }

  /** Reads a string of bits that fill their last byte. */
  bitBytes(): Bytes {
    const bits = this.content(Tag.bits);
    wellFormed(bits[0] === 0);
    return bits.subarray(1);
  }

  /** Returns Unix milliseconds. */
  time(): number {
    const short = this.at(Tag.utcTime);
    const written = fromUtf8(this.content(short ? Tag.utcTime : Tag.generalizedTime));
    const digits = (short ? (written < "50" ? "20" : "19") : "") + written;
    wellFormed(/^\d{14}Z$/.test(digits));
    return parseTime(digits.replace(/(....)(..)(..)(..)(..)/, "$1-$2-$3T$4:$5:"));
  }

  #next(tag: number | undefined): { whole: Bytes; content: Bytes } {
    const { rest } = this;
    const [found = 0x1f, first = 0x80] = rest;
    const start = 2 + (first < 0x80 ? 0 : first - 0x80);
    const length = first < 0x80 ? first : rest.subarray(2, start).reduce((n, b) => n * 256 + b, 0);
    wellFormed(found === (tag ?? found) && (found & 0x1f) !== 0x1f);
    wellFormed((first < 0x80 || (length >= 0x80 && rest[2] !== 0)) && start + length <= rest.length);
    this.rest = rest.subarray(start + length);
    return { whole: rest.subarray(0, start + length), content: rest.subarray(start, start + length) };
  }
}
