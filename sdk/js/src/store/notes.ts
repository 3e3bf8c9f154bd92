import { join, randomBytes, type Bytes } from "../base/bytes.js";
import type { Vault } from "./vault.js";

// A note is its first counter block, and then under AES-CTR a checksum and some lines. The checksum finds damage, not forgery.
const [block, sumSize, streamSize, mostLines] = [16, 4, 32 << 10, 1000];

const ctr = (counter: Bytes) => ({ name: "AES-CTR", counter, length: 32 });

/** FNV-1a. */
const checksum = (bytes: Bytes) => bytes.reduce((sum, b) => Math.imul(sum ^ b, 0x01000193), 0x811c9dc5) >>> 0;

const word = (n: number) => Uint8Array.of(n >>> 24, n >>> 16, n >>> 8, n);

const summed = (content: Bytes) => join([word(checksum(content)), content]);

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
  #refill: Promise<void> | undefined;
  /** Settles after all that has been asked for, of which `waiting` counts the turns. */
  #queue: Promise<unknown> = Promise.resolve();
  #waiting = 0;
  /** The last turn, while more lines can join it. */
  #batch: { readonly parts: Bytes[]; readonly added: Promise<boolean> } | undefined;
  readonly #vault: Vault;

  constructor(vault: Vault) {
    this.#vault = vault;
  }

  async #encrypt(plain: Bytes): Promise<{ nonce: Bytes; bytes: Bytes }> {
    const nonce = randomBytes(block - 4);
    return { nonce, bytes: new Uint8Array(await crypto.subtle.encrypt(ctr(join([nonce, word(0)])), this.#vault.keys.notes, plain)) };
  }

  async prepare(): Promise<void> {
    this.#stream = { ...(await this.#encrypt(new Uint8Array(streamSize))), used: 0 };
  }

  /** Does some work after the lines added so far are stored, and before any that are added later. */
  inTurn<T>(work: () => Promise<T>): Promise<T> {
    this.#batch = undefined;
    this.#waiting++;
    const done = this.#queue.then(work).finally(() => this.#waiting--);
    this.#queue = done.catch(() => undefined);
    return done;
  }

  /** Lines are stored in the order of the calls. One of up to 16 KiB starts to be written before this returns, unless others wait. */
  async add(line: Bytes): Promise<boolean> {
    const { nonce, bytes, used } = this.#stream;
    if (this.#waiting > 0 || used + sumSize + line.length > bytes.length) return this.#addLater(line);
    this.#stream.used += Math.ceil((sumSize + line.length) / block) * block;
    const added = this.#vault.shelf.addNote(join([nonce, word(used / block), summed(line).map((b, i) => b ^ (bytes[used + i] as number))]));
    this.#queue = added.catch(() => undefined);
    // More stream comes only once the shelf has caught up, which bounds the writes under way.
    if (this.#stream.used > streamSize / 2)
      this.#refill ??= this.#queue.then(() => this.prepare()).finally(() => (this.#refill = undefined));
    await this.#refill?.catch(() => undefined);
    return added;
  }

  /** Lines that must wait share a note. A write for each would keep the shelf busy for so long that all of them timed out. */
  #addLater(line: Bytes): Promise<boolean> {
    if (this.#batch && this.#batch.parts.length < 2 * mostLines) {
      this.#batch.parts.push(Uint8Array.of(10), line);
      return this.#batch.added;
    }
    const parts = [line];
    const added = this.inTurn(async () => {
      if (this.#batch?.parts === parts) this.#batch = undefined;
      const { nonce, bytes } = await this.#encrypt(summed(join(parts)));
      return this.#vault.shelf.addNote(join([nonce, word(0), bytes]));
    });
    this.#batch = { parts, added };
    return added;
  }
}
