// A client's side of Binary HTTP (RFC 9292), the form of a message inside Oblivious HTTP.
import { type Bytes, fromUtf8, join, toUtf8 } from "../base/bytes.js";

/** Bounds the text of a message that is not its content. */
export const maxHeadBytes = 32 << 10;
/** Bounds the fields and interim responses of a message. Each takes far more memory than its bytes. */
const maxLines = 100;

export type Field = readonly [name: string, value: string];

export interface Response {
  readonly status: number;
  /** Names are in lower case. */
  readonly header: readonly Field[];
  readonly content: Bytes;
}

/** Puts a length of under 2^30 before a part, as QUIC's integer, whose first two bits give its size. */
function sized(part: Bytes): Bytes {
  const n = part.length;
  const length = n < 1 << 6 ? [n] : n < 1 << 14 ? [0x40 | (n >> 8), n] : [0x80 | (n >> 24), n >> 16, n >> 8, n];
  return join([Uint8Array.from(length), part]);
}

/** Writes a POST with known lengths and no padding, byte for byte as the Go SDK does. */
export function encodeRequest(path: string, header: readonly Field[], content: Bytes): Bytes {
  const texts = (all: readonly string[]): Bytes => join(all.map((text) => sized(toUtf8(text))));
  return join([Uint8Array.of(0), texts(["POST", "https", "", path]), sized(texts(header.flat())), sized(content), Uint8Array.of(0)]);
}

function need(holds: boolean, otherwise: string): void {
  if (!holds) throw new Error(`not a Binary HTTP message: ${otherwise}`);
}

class Parser {
  #at = 0;
  #end: number;
  #lines = 0;
  #headBytes = 0;
  readonly #indeterminate: boolean;

  constructor(private readonly bytes: Bytes) {
    this.#end = bytes.length;
    const framing = this.#number();
    need(framing === 1 || framing === 3, "its framing indicator is wrong");
    this.#indeterminate = framing === 3;
  }

  response(): Response {
    let status = this.#number();
    for (; status >= 100 && status < 200; status = this.#number()) {
      this.#countLine();
      this.#fields();
    }
    need(status >= 200 && status < 600, "its status is not valid");
    // The bytes may end before any of the three parts.
    const header = this.#more() ? this.#fields() : [];
    const content = this.#more() ? this.#content() : new Uint8Array();
    if (this.#more()) this.#fields();
    need(!this.bytes.subarray(this.#at).some(Boolean), "its padding is not zeros");
    return { status, header, content };
  }

  #more(): boolean {
    return this.#at < this.#end;
  }

  #take(n: number): Bytes {
    need(n <= this.#end - this.#at, "it is cut short");
    return this.bytes.subarray(this.#at, (this.#at += n));
  }

  #number(): number {
    const first = this.#take(1)[0] ?? 0;
    return this.#take((1 << (first >> 6)) - 1).reduce((n, b) => n * 256 + b, first & 0x3f);
  }

  #text(): string {
    const part = this.#take(this.#number());
    need((this.#headBytes += part.length) <= maxHeadBytes, "its header is too large");
    return fromUtf8(part);
  }

  #countLine(): void {
    need(++this.#lines <= maxLines, "it has too many fields");
  }

  #content(): Bytes {
    if (!this.#indeterminate) return this.#take(this.#number());
    // One buffer, because a list of tiny chunks would take many times their bytes.
    const content = new Uint8Array(this.#end - this.#at);
    let size = 0;
    for (let n = this.#number(); n > 0; size += n, n = this.#number()) content.set(this.#take(n), size);
    return content.subarray(0, size);
  }

  #fields(): Field[] {
    const fields: Field[] = [];
    if (this.#indeterminate) {
      for (let name = this.#text(); name !== ""; name = this.#text()) fields.push(this.#field(name));
      return fields;
    }
    const { length } = this.#take(this.#number());
    [this.#at, this.#end] = [this.#at - length, this.#at];
    while (this.#more()) fields.push(this.#field(this.#text()));
    this.#end = this.bytes.length;
    return fields;
  }

  #field(name: string): Field {
    const value = this.#text();
    this.#countLine();
    need(/^[\w!#$%&'*+.^`|~-]+$/.test(name), "a field's name is not valid");
    need(!/[\0\r\n]|^[ \t]|[ \t]$/.test(value), "a field's value is not valid");
    return [name.toLowerCase(), value];
  }
}

/** Reads a response of either form. */
export const parseResponse = (encoded: Bytes): Response => new Parser(encoded).response();
