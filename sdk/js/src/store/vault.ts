import { fromUtf8, join, randomBytes, toUtf8, type Bytes } from "../base/bytes.js";
import { PawpawError } from "../base/errors.js";
import { storeTimeout, type Changes, type Shelf } from "./shelf.js";

export interface Keys {
  /** For AES-GCM. */
  readonly records: CryptoKey;
  /** For AES-CTR. */
  readonly notes: CryptoKey;
}

const nonceSize = 12;

/** Encrypts the records on a shelf, each bound to its name. */
export class Vault {
  constructor(
    readonly shelf: Shelf,
    readonly keys: Keys,
  ) {}

  async seal(name: string, plain: Bytes): Promise<Bytes> {
    const iv = randomBytes(nonceSize);
    return join([iv, new Uint8Array(await crypto.subtle.encrypt(gcm(name, iv), this.keys.records, plain))]);
  }

  async sealAll(plain: Changes): Promise<Changes> {
    const sealed: Changes = new Map();
    for (const [name, content] of plain) sealed.set(name, content && (await this.seal(name, content)));
    return sealed;
  }

  /** Returns undefined for a record that is missing or has been changed. */
  async tryOpen(name: string, sealed: Bytes | undefined): Promise<Bytes | undefined> {
    try {
      return (
        sealed &&
        new Uint8Array(await crypto.subtle.decrypt(gcm(name, sealed.subarray(0, nonceSize)), this.keys.records, sealed.subarray(nonceSize)))
      );
    } catch {
      return undefined;
    }
  }

  async open(name: string, sealed: Bytes | undefined): Promise<Bytes> {
    const plain = await this.tryOpen(name, sealed);
    if (!plain) throw new PawpawError("damaged", `the store's record "${name}" is missing or corrupt; call repair`);
    return plain;
  }

  /** Seals some changes, and makes them if the guard is still as it was. */
  async swap(guard: string, was: Bytes | undefined, plain: Changes): Promise<boolean> {
    return this.shelf.swap(guard, was, await this.sealAll(plain));
  }
}

const gcm = (name: string, iv: Bytes) => ({ name: "AES-GCM", iv, additionalData: toUtf8(name) });

export const encode = (value: object): Bytes => toUtf8(JSON.stringify(value));

/** The caller vouches that the bytes are ones that `encode` made. */
export const decode = (bytes: Bytes): unknown => JSON.parse(fromUtf8(bytes));

/** Repeats an attempt that another writer got ahead of, which returns undefined. */
export async function retry<T>(attempt: () => Promise<T | undefined>): Promise<T> {
  // A frozen page or a slow disk can use up the time allowed, so the first attempts do not count.
  for (let [n, until] = [0, performance.now() + storeTimeout]; n < 20 || performance.now() < until; n++) {
    const done = await attempt();
    if (done !== undefined) return done;
  }
  throw new PawpawError("busy", "others kept changing the store");
}
