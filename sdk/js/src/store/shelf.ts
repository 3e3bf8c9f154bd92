import type { Bytes } from "../base/bytes.js";

/** New contents by name. Undefined deletes. */
export type Changes = Map<string, Bytes | undefined>;

/**
 * Storage that several tabs or processes share, and that any of them may die in the middle of using. It holds records,
 * which change together and durably, and notes, which are quick to add. It sees only ciphertext, and throws only PawpawError.
 */
export interface Shelf {
  /** Returns some records as they were at one moment. */
  read(names: readonly string[]): Promise<(Bytes | undefined)[]>;
  /** Makes all the changes if the record `guard` still is as it `was`, and otherwise none. It returns once they are on disk. */
  swap(guard: string, was: Bytes | undefined, changes: Changes): Promise<boolean>;
  names(): Promise<string[]>;

  /** Adds a note, unless the owner has opted out. It starts to write before it returns, so a page may call it as it closes. */
  addNote(note: Bytes): Promise<boolean>;
  /** Returns the notes by name, oldest first. No name is ever used again. */
  notes(): Promise<Map<string, Bytes>>;
  discardNotes(names: readonly string[]): Promise<void>;

  /** The owner's choice is kept apart, so that it outlives damage. */
  optedOut(): Promise<boolean>;
  setOptedOut(out: boolean): Promise<void>;

  /** Returns the HMAC key that is kept with the shelf, which it makes the first time. */
  ownKey(): Promise<CryptoKey>;
  close(): void;
}

export const hmac: HmacKeyGenParams = { name: "HMAC", hash: "SHA-512" };

export const importKey = (key: Uint8Array): Promise<CryptoKey> =>
  crypto.subtle.importKey("raw", new Uint8Array(key), hmac, false, ["sign"]);

/** Bounds each use of a shelf. */
export const storeTimeout = 10_000;
