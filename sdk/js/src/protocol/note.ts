// Signed notes (c2sp.org/signed-note), and witnesses' signatures on them (c2sp.org/tlog-cosignature).
import { sha256 } from "@noble/hashes/sha2.js";
import { type Bytes, join, toHex, toUtf8 } from "../base/bytes.js";
import { signedBy } from "./ed25519.js";
import { fromBase64 } from "./text.js";

const ed25519 = 1;
const cosignature = 4;
const maxSignatures = 100;

export interface NoteKey {
  readonly name: string;
  /** Starts each of its signatures. It is in hexadecimal. */
  readonly id: string;
  /** The key without its name and type. */
  readonly material: Bytes;
  verify(text: string, signature: Bytes): boolean;
}

const isName = (name: string): boolean => /^[^\p{White_Space}+]+$/u.test(name);

const idOf = (name: string, type: number, material: Bytes): string =>
  toHex(sha256(join([toUtf8(`${name}\n`), Uint8Array.of(type), material])).subarray(0, 4));

function split(key: string): { name: string; id: string; type: number | undefined; material: Bytes } {
  const [, name = "", id = "", encoded = ""] = /^([^+]*)\+([^+]*)\+(.*)$/s.exec(key) ?? [];
  if (!isName(name) || toUtf8(id).length !== 8) throw new Error("it is not of the form NAME+ID+KEY");
  const bytes = fromBase64(encoded);
  return { name, id: id.toLowerCase(), type: bytes[0], material: bytes.subarray(1) };
}

/** Reads the key of a publisher or a log. */
export function signerKey(key: string): NoteKey {
  const { name, id, type, material } = split(key);
  if (type !== ed25519 || material.length !== 32) throw new Error("it is not an Ed25519 key");
  if (id !== idOf(name, type, material)) throw new Error("its id is not that of its name and key");
  return { name, id, material, verify: (text, signature) => signedBy(material, toUtf8(text), signature) };
}

/** Reads a witness's key. Witnesses publish theirs under either type, so the id is made anew. */
export function witnessKey(key: string): NoteKey {
  const { name, type, material } = split(key);
  if ((type !== ed25519 && type !== cosignature) || material.length !== 32) {
    throw new Error("it is not an Ed25519 key, which is the only kind that this SDK takes");
  }
  const verify = (text: string, signature: Bytes): boolean =>
    signature.length === 8 + 64 &&
    signedBy(material, toUtf8(`cosignature/v1\ntime ${BigInt(`0x${toHex(signature.subarray(0, 8))}`)}\n${text}`), signature.subarray(8));
  return { name, id: idOf(name, cosignature, material), material, verify };
}

/** Returns a note's text, and which of some keys have signed it. It refuses a false signature by one of them, and skips those of others. */
export function openNote(note: string, keys: readonly NoteKey[]): { text: string; signers: ReadonlySet<NoteKey> } {
  const end = note.lastIndexOf("\n\n") + 1;
  const text = note.slice(0, end);
  const lines = note.slice(end + 1, -1).split("\n");
  if (end === 0 || !note.endsWith("\n") || /[^\n -\uffff]/.test(note) || lines.length > maxSignatures) {
    throw new Error("the note is malformed");
  }
  const signers = new Set<NoteKey>();
  for (const line of lines) {
    const [, name = "", encoded = ""] = /^— ([^ ]*) (.*)$/s.exec(line) ?? [];
    const signature = fromBase64(encoded);
    if (!isName(name) || signature.length < 5) throw new Error("the note has a malformed signature");
    const [key, twin] = keys.filter((k) => k.name === name && k.id === toHex(signature.subarray(0, 4)));
    if (key === undefined || signers.has(key)) continue;
    if (twin !== undefined || !key.verify(text, signature.subarray(4))) throw new Error("the note has a false signature");
    signers.add(key);
  }
  return { text, signers };
}
