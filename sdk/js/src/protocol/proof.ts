// A device's check that its publisher has made a statement in public (c2sp.org/tlog-proof).
import { sha256 } from "@noble/hashes/sha2.js";
import { type Bytes, equal, join } from "../base/bytes.js";
import type { Publisher } from "../server.js";
import { about, orElse } from "./explain.js";
import { type NoteKey, openNote, signerKey, witnessKey } from "./note.js";
import { parseStatement, type Statement } from "./statement.js";
import { exactText, fromBase64, quoted } from "./text.js";

/** Bounds a statement with its proof. */
export const maxProofBytes = 64 << 10;
const maxWitnesses = 32;

interface Proof {
  readonly extra: Bytes;
  readonly index: bigint;
  readonly path: readonly Bytes[];
  readonly checkpoint: string;
}

interface Tree {
  readonly size: bigint;
  readonly hash: Bytes;
}

function hashIn(line: string): Bytes {
  const hash = fromBase64(line);
  if (hash.length !== 32) throw new Error("a hash has the wrong length");
  return hash;
}

function parseProof(proved: Bytes): Proof {
  if (proved.length > maxProofBytes) throw new Error("it is too long");
  // A mirror may have changed the ends of its lines.
  const text = exactText(proved).replace(/\r?\n|(?<!\n)\r?$/g, "\n");
  const [, extra, index = "", path = "", checkpoint = ""] =
    /^c2sp\.org\/tlog-proof@v1\nextra ([^\n]*)\nindex (\d+)\n((?:[^\n]+\n)*)\n(.*)$/s.exec(text) ?? [];
  if (extra === undefined) throw new Error("it has another form");
  return { extra: fromBase64(extra), index: BigInt(index), path: path.split("\n").slice(0, -1).map(hashIn), checkpoint };
}

/** Follows RFC 9162, section 2.1.3.2. */
function includes(tree: Tree, { extra, index, path }: Proof): boolean {
  let hash: Uint8Array = sha256(join([Uint8Array.of(0), extra]));
  let [at, last] = [index, tree.size - 1n];
  for (const sibling of path) {
    if (last <= 0n) return false;
    // The last node of a level may have no sibling, and then rises as it is.
    while (at === last && at % 2n === 0n) at = last /= 2n;
    hash = sha256(join([Uint8Array.of(1), ...(at % 2n === 1n ? [sibling, hash] : [hash, sibling])]));
    [at, last] = [at / 2n, last / 2n];
  }
  return index < tree.size && last === 0n && equal(hash, tree.hash);
}

/** The keys that an app pins. */
export class Pins {
  readonly #publisher: NoteKey;
  readonly #log: NoteKey;
  readonly #witnesses: NoteKey[] = [];
  readonly #quorum: number;

  constructor({ key, log, witnesses, quorum }: Publisher) {
    // Two groups that share no witness could each be shown a log of their own.
    const n = witnesses.length;
    if (n > maxWitnesses || !Number.isInteger(quorum) || quorum > n || 2 * quorum <= n) {
      throw new Error(
        `a quorum of ${quorum} with ${n} witnesses: there must be 1 to ${maxWitnesses}, and the quorum must be over half of them`,
      );
    }
    this.#quorum = quorum;
    this.#publisher = about(`the publisher's key ${quoted(key, 24)}`, () => signerKey(key));
    this.#log = about(`the log's key ${quoted(log, 24)}`, () => signerKey(log));
    for (const text of witnesses) {
      const witness = about(`the witness's key ${quoted(text, 24)}`, () => witnessKey(text));
      if ([this.#publisher, this.#log, ...this.#witnesses].some((other) => equal(other.material, witness.material))) {
        throw new Error(`the witness ${witness.name} has the key of another witness, the log or the publisher`);
      }
      this.#witnesses.push(witness);
    }
  }

  /** Returns the statement in a proof. Whether it has expired, or is older than another, is for the caller to judge. */
  verify(proved: Bytes): Statement {
    const proof = orElse("the statement has no proof that it is in the log", () => parseProof(proved));
    const statement = parseStatement(
      orElse(`the statement is not signed by the publisher ${this.#publisher.name}`, () => {
        const { text, signers } = openNote(exactText(proof.extra), [this.#publisher]);
        if (signers.size === 0) throw new Error("it has only others' signatures");
        return text;
      }),
    );
    const tree = about(`statement ${statement.number}`, () => this.#tree(proof.checkpoint));
    if (!includes(tree, proof)) throw new Error(`statement ${statement.number} is not in the log`);
    return statement;
  }

  #tree(checkpoint: string): Tree {
    const log = this.#log;
    const { cosigned, ...tree } = orElse(`the checkpoint is not one of the log ${log.name}, or has a false signature`, () => {
      const { text, signers } = openNote(checkpoint, [log, ...this.#witnesses]);
      const [origin, size = "", hash = ""] = text.split("\n");
      if (!signers.has(log) || origin !== log.name || !/^\d+$/.test(size) || BigInt(size) >= 1n << 62n)
        throw new Error("it is not the log's");
      return { size: BigInt(size), hash: hashIn(hash), cosigned: signers.size - 1 };
    });
    if (cosigned < this.#quorum) {
      throw new Error(`too few witnesses have cosigned the log: ${cosigned}, and the quorum is ${this.#quorum}`);
    }
    return tree;
  }
}
