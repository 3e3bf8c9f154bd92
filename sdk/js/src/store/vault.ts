import { xchacha20poly1305 } from "@noble/ciphers/chacha.js";

import { fromUtf8, join, randomBytes, toUtf8, type Bytes } from "../base/bytes.js";
import { PawpawError } from "../base/errors.js";
import { storeTimeout, type Changes, type Shelf } from "./shelf.js";

const nonceSize = 24;

/**
 * Encrypts what goes on a shelf, each record bound to its name. The cipher is not the platform's, which is
 * asynchronous: a page that is closing gets no further turn in which to write.
 */
export class Vault {
  constructor(
    readonly shelf: Shelf,
    readonly key: Bytes,
  ) {}

  seal(name: string, plain: Uint8Array): Bytes {
    const nonce = randomBytes(nonceSize);
    return join([nonce, xchacha20poly1305(this.key, nonce, toUtf8(name)).encrypt(plain)]);
  }

  /** Returns undefined for a record that is missing or has been changed. */
  tryOpen(name: string, sealed: Bytes | undefined): Bytes | undefined {
    try {
      return sealed && xchacha20poly1305(this.key, sealed.subarray(0, nonceSize), toUtf8(name)).decrypt(sealed.subarray(nonceSize));
    } catch {
      return undefined;
    }
  }

  open(name: string, sealed: Bytes | undefined): Bytes {
    const plain = this.tryOpen(name, sealed);
    if (!plain) throw new PawpawError("damaged", `the store's record "${name}" is missing or corrupt; call repair`);
    return plain;
  }

  /** Seals some changes, and makes them if the guard is still as it was. */
  swap(guard: string, was: Bytes | undefined, plain: Changes): Promise<boolean> {
    return this.shelf.swap(guard, was, new Map([...plain].map(([name, content]) => [name, content && this.seal(name, content)])));
  }
}

/** What JSON can hold. */
export const encode = (value: object): Bytes => toUtf8(JSON.stringify(value));

/** The cipher vouches that the bytes are ones that `encode` made. */
export const decode = (bytes: Bytes): unknown => JSON.parse(fromUtf8(bytes));

/** Repeats an attempt that another writer got ahead of, which returns undefined. */
export async function retry<T>(attempt: () => Promise<T | undefined>): Promise<T> {
  // A page can be frozen for longer than the time allowed, so the first few attempts do not count.
  for (let [n, until] = [0, performance.now() + storeTimeout]; n < 5 || performance.now() < until; n++) {
    const done = await attempt();
    if (done !== undefined) return done;
  }
  throw new PawpawError("busy", "others kept changing the store");
}
