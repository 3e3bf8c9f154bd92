import { join, randomBytes, type Bytes } from "../base/bytes.js";
import type { Vault } from "./vault.js";

// A note is its first counter block, and then under AES-CTR a checksum and its content. The checksum finds damage, not forgery.
const [block, sumSize, streamSize] = [16, 4, 32 << 10];

const ctr = (counter: Bytes) => ({ name: "AES-CTR", counter, length: 32 });

/** FNV-1a. */
const checksum = (bytes: Bytes) => bytes.reduce((sum, b) => Math.imul(sum ^ b, 0x01000193), 0x811c9dc5) >>> 0;

const word = (n: number) => Uint8Array.of(n >>> 24, n >>> 16, n >>> 8, n);

/** Returns undefined for a note that is damaged, as a power cut may leave the newest. */
export async function openNote(vault: Vault, sealed: Bytes): Promise<Bytes | undefined> {
  if (sealed.length < block + sumSize) return undefined;
  const plain = await crypto.subtle.decrypt(ctr(sealed.subarray(0, block)), vault.keys.notes, sealed.subarray(block));
  const content = new Uint8Array(plain, sumSize);
  return new DataView(plain).getUint32(0) === checksum(content) ? content : undefined;
}

/**
 * The platform's cipher is asynchronous, and a page that is closing gets no further turn. So this keeps some of the
 * key stream ready, under a random nonce, and uses each block of it once.
 */
export class NoteWriter {
  #stream = { nonce: new Uint8Array(), bytes: new Uint8Array(), used: 0 };
  #queue: Promise<unknown> = Promise.resolve();
  #waiting = 0;
  readonly #vault: Vault;

  constructor(vault: Vault) {
    this.#vault = vault;
  }

  async prepare(size = 0): Promise<void> {
    const nonce = randomBytes(block - 4);
    const bytes = await crypto.subtle.encrypt(ctr(join([nonce, word(0)])), this.#vault.keys.notes, new Uint8Array(size + streamSize));
    this.#stream = { nonce, bytes: new Uint8Array(bytes), used: 0 };
  }

  /** Notes are stored in the order of the calls. One of up to 16 KiB starts to be written before this returns, unless others wait. */
  async add(content: Bytes): Promise<boolean> {
    const plain = join([word(checksum(content)), content]);
    const left = () => this.#stream.bytes.length - this.#stream.used;
    const write = () => {
      const { nonce, bytes, used } = this.#stream;
      this.#stream.used += Math.ceil(plain.length / block) * block;
      return this.#vault.shelf.addNote(join([nonce, word(used / block), plain.map((b, i) => b ^ (bytes[used + i] as number))]));
    };
    let added = this.#waiting === 0 && plain.length <= left() ? write() : undefined;
    if (added && left() >= streamSize / 2) return added;
    // A failure is passed on below.
    added?.catch(() => undefined);
    const waits = added ? 0 : 1;
    this.#waiting += waits;
    const turn = this.#queue.then(async () => {
      try {
        if (left() < waits * plain.length + streamSize / 2) await this.prepare(waits * plain.length);
        added ??= write();
      } finally {
        this.#waiting -= waits;
      }
    });
    this.#queue = turn.catch(() => undefined);
    await turn;
    return added ?? false;
  }
}
