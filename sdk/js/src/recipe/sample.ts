import { sha256 } from "@noble/hashes/sha2.js";
import { fractionAt, type Random, viewOf } from "./random.js";
import { bytesOf, type Key } from "./values.js";

/** The rows that are kept of one key. */
export interface Group {
  readonly key: Key;
  /** A salted hash of the key, in [0, 1). */
  readonly rank: number;
  /** How many rows the key has had. */
  seen: number;
  /** The kept rows end to end, each of the spec's width, with NaN for NULL. */
  readonly data: number[];
}

/** Keeps a uniformly random few of the keys that it sees: those of the lowest ranks. So one that is kept has been since its first row. */
export class KeySample {
  /** Once full, it is a heap with the highest rank first. */
  readonly groups: Group[] = [];
  private readonly byKey = new Map<Key, Group>();
  private readonly salt: Key;
  /** The bytes of the keys, and the numbers in the groups' data. Whoever adds to the data counts it. */
  private keyBytes = 0;
  numbers = 0;

  constructor(
    private readonly limit: number,
    random: Random,
  ) {
    this.salt = String.fromCharCode(...random.bytes(16));
  }

  /** Counts a row of a key, and returns its group if the key is kept. */
  add(key: Key): Group | undefined {
    const group = this.byKey.get(key) ?? this.admit(key);
    if (group) group.seen++;
    return group;
  }

  /** Returns about the bytes that it holds. An array has room for half as much again, and a group includes its share of the map. */
  held(): number {
    return 400 * this.groups.length + this.keyBytes + 12 * this.numbers;
  }

  /** Returns how many keys it has seen: exactly until it is full, and then from how low the highest rank in it is. */
  count(): number {
    const { groups, limit } = this;
    return groups[0] && groups.length === limit ? Math.max(limit, (limit - 1) / groups[0].rank) : groups.length;
  }

  private admit(key: Key): Group | undefined {
    const { groups, limit } = this;
    const rank = fractionAt(viewOf(sha256(bytesOf(this.salt + key))), 0);
    const highest = groups.length === limit ? groups[0] : undefined;
    if (highest && rank >= highest.rank) return undefined;
    const group = { key, rank, seen: 0, data: [] };
    this.byKey.set(key, group);
    this.keyBytes += key.length;
    if (highest) {
      this.byKey.delete(highest.key);
      this.keyBytes -= highest.key.length;
      this.numbers -= highest.data.length;
      this.replaceHighest(group);
    } else if (groups.push(group) === limit) {
      groups.sort((a, b) => b.rank - a.rank);
    }
    return group;
  }

  private replaceHighest(group: Group): void {
    const { groups } = this;
    const rankAt = (i: number): number => groups[i]?.rank ?? -1;
    for (let at = 0; ;) {
      const next = 2 * at + (rankAt(2 * at + 2) > rankAt(2 * at + 1) ? 2 : 1);
      const child = groups[next];
      if (!child || child.rank <= group.rank) {
        groups[at] = group;
        return;
      }
      groups[at] = child;
      at = next;
    }
  }
}
