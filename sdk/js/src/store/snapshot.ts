import { equal, fromUtf8, type Bytes } from "../base/bytes.js";
import { maxRetention } from "../base/time.js";
import { tick, type RowClock } from "./age.js";
import type { Stored } from "./cell.js";
import { openNote } from "./notes.js";
import type { Changes } from "./shelf.js";
import { decode, encode, type Vault } from "./vault.js";

/** Some rows of one table, with the columns that it had then, so that the schema can change without touching them. Names are folded. */
export interface Sheet {
  readonly table: string;
  readonly columns: readonly string[];
  readonly defaults: readonly string[];
  /** Each has its time by the device's clock, and then its values. */
  rows: [number, ...Stored[]][];
}

/** One call of append, which was made at `wall`, as a line of a note. Tidying moves its rows onto pages. */
export interface Note extends Sheet {
  readonly wall: number;
}

/** The record "index". Every change of the pages replaces it. */
export interface Index {
  clock: RowClock;
  /** Oldest first. */
  pages: PageEntry[];
  /** The notes that are on pages, and may not have been discarded yet. */
  filed: string[];
}

/** Describes a record that holds a sheet. */
export interface PageEntry {
  readonly name: string;
  readonly table: string;
  /** The least and greatest of its rows' times. With `lead` added, those are the steady times that they age by. */
  readonly first: number;
  readonly last: number;
  lead: number;
  readonly bytes: number;
}

export interface Keeping {
  /** By folded table name. */
  readonly retention: ReadonlyMap<string, number>;
  readonly maxBytes: number;
}

export const newIndex = (): Index => ({ clock: { steady: 0, wall: 0 }, pages: [], filed: [] });

export const retentionOf = (keeping: Keeping, table: string): number => keeping.retention.get(table) ?? maxRetention;

/** A page or a note, as the index would have it. Its sheet is there once it has been read. */
export interface Leaf {
  readonly table: string;
  readonly entry?: PageEntry;
  sheet?: Sheet;
  lead: number;
}

/** The rows as of one moment: the pages, and then the notes. */
export class Snapshot {
  readonly leaves: Leaf[];
  clock: RowClock;

  private constructor(
    private readonly vault: Vault,
    readonly was: Bytes | undefined,
    readonly index: Index,
    private readonly notes: readonly string[],
  ) {
    this.clock = index.clock;
    this.leaves = index.pages.map((entry) => ({ table: entry.table, entry, lead: entry.lead }));
  }

  static async take(vault: Vault, now: () => number): Promise<Snapshot> {
    const [was] = await vault.shelf.read(["index"]);
    const index = decode(await vault.open("index", was)) as Index;
    const [notes, filed] = [await vault.shelf.notes(), new Set(index.filed)];
    const snapshot = new Snapshot(vault, was, index, [...notes.keys()]);
    for (const plain of await Promise.all([...notes].filter(([name]) => !filed.has(name)).map(([, note]) => openNote(vault, note)))) {
      for (const line of plain ? fromUtf8(plain).split("\n") : []) {
        const { wall, ...sheet } = JSON.parse(line) as Note;
        snapshot.advance(wall);
        snapshot.leaves.push({ table: sheet.table, sheet, lead: snapshot.clock.steady - wall });
      }
    }
    snapshot.advance(now());
    return snapshot;
  }

  private advance(wall: number): void {
    const before = this.clock.steady;
    const { steady } = (this.clock = tick(this.clock, wall));
    if (steady >= before) return;
    // Rows recorded since a leap that has been undone start to age now.
    for (const leaf of this.leaves) leaf.lead = Math.min(leaf.lead, steady - (leaf.entry ?? bounds(leaf.sheet?.rows ?? [])).last);
  }

  /** Returns a way to open each of some leaves, or undefined if the index has changed since the snapshot. */
  async fetch(leaves: readonly Leaf[]): Promise<((leaf: Leaf) => Promise<Sheet>) | undefined> {
    const names = leaves.flatMap((leaf) => leaf.entry?.name ?? []);
    const [index, ...pages] = await this.vault.shelf.read(["index", ...names]);
    if (!index || !this.was || !equal(index, this.was)) return undefined;
    return async ({ sheet, entry: { name } = { name: "" } }) =>
      sheet ?? (decode(await this.vault.open(name, pages[names.indexOf(name)])) as Sheet);
  }

  /** Only deletes, which a full shelf allows. Until the next commit or repair, the index names pages that are missing. */
  async drop(): Promise<void> {
    await this.vault.shelf.discardNotes(this.notes);
    await this.vault.swap("index", this.was, new Map(this.index.pages.map((p) => [p.name, undefined])));
  }

  /** Replaces the pages with some that exist and some that are in `changes`, and discards the notes. */
  async commit(pages: PageEntry[], changes: Changes): Promise<true | undefined> {
    const kept = new Set(pages.map((p) => p.name));
    for (const name of [...changes.keys(), ...this.index.pages.map((p) => p.name)]) if (!kept.has(name)) changes.set(name, undefined);
    const filed = [...this.notes];
    if (!(await this.vault.swap("index", this.was, changes.set("index", encode({ clock: this.clock, pages, filed } satisfies Index)))))
      return undefined;
    await this.vault.shelf.discardNotes(filed);
    return true;
  }
}

export const bounds = (rows: Sheet["rows"]) =>
  rows.reduce((b, [at]) => ({ first: Math.min(b.first, at), last: Math.max(b.last, at) }), { first: Infinity, last: -Infinity });
