import { equal, type Bytes } from "../base/bytes.js";
import { maxRetention } from "../base/time.js";
import { believed, tick, type RowClock } from "./age.js";
import type { Stored } from "./cell.js";
import { newName } from "./ledger.js";
import { openNote } from "./notes.js";
import type { Changes } from "./shelf.js";
import { decode, encode, retry, type Vault } from "./vault.js";

/** Some rows of one table, with the columns that it had then, so that the schema can change without touching them. Names are folded. */
export interface Sheet {
  readonly table: string;
  readonly columns: readonly string[];
  readonly defaults: readonly string[];
  /** Each has its time by the device's clock, and then its values. */
  rows: [number, ...Stored[]][];
}

/** One call of append, which was made at `wall`. Tidying moves its rows onto pages. */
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

const pageBytes = 32 << 10;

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
      if (!plain) continue;
      const { wall, ...sheet } = decode(plain) as Note;
      snapshot.advance(wall);
      snapshot.leaves.push({ table: sheet.table, sheet, lead: snapshot.clock.steady - wall });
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

const bounds = (rows: Sheet["rows"]) =>
  rows.reduce((b, [at]) => ({ first: Math.min(b.first, at), last: Math.max(b.last, at) }), { first: Infinity, last: -Infinity });

const layoutOf = (sheet: Sheet) => JSON.stringify([sheet.columns, sheet.defaults]);

/** Keeps what the app has recorded in order. */
export class Rows {
  constructor(
    private readonly vault: Vault,
    private readonly keeping: Keeping,
    private readonly now: () => number,
  ) {}

  /** Files the notes, and deletes the rows that are past their retention or over the cap. `confirmed` means that the server agrees with the clock. */
  async tidy(confirmed = false): Promise<void> {
    await retry(async () => {
      const snapshot = await Snapshot.take(this.vault, this.now);
      if (confirmed) snapshot.clock = { steady: snapshot.clock.steady, wall: snapshot.clock.wall };
      const cutoff = (leaf: Leaf) => believed(snapshot.clock) - retentionOf(this.keeping, leaf.table) - leaf.lead;
      const leaves = snapshot.leaves.filter((leaf) => !leaf.entry || leaf.entry.last > cutoff(leaf));
      // The pages to write again are those that have lost some rows, and the last of each table that has gained some.
      const growing = new Set(leaves.filter((leaf) => leaf.sheet).map((leaf) => leaf.table));
      const tails = new Map(leaves.filter((leaf) => leaf.entry && growing.has(leaf.table)).map((leaf) => [leaf.table, leaf]));
      const stale = new Set(leaves.filter((leaf) => !leaf.entry || leaf.entry.first <= cutoff(leaf) || tails.get(leaf.table) === leaf));
      const open = await snapshot.fetch([...stale]);
      if (!open) return undefined;

      const binder = new Binder();
      for (const leaf of leaves) {
        if (leaf.entry && !stale.has(leaf)) binder.keep({ ...leaf.entry, lead: leaf.lead });
        else binder.add(await open(leaf), leaf.lead, cutoff(leaf));
      }
      const { pages, changes } = binder.finish();
      let excess = pages.reduce((n, p) => n + p.bytes, -this.keeping.maxBytes);
      while (excess > 0) excess -= pages.shift()?.bytes ?? excess;
      return snapshot.commit(pages, changes);
    });
  }

  async erase(): Promise<void> {
    await retry(async () => (await Snapshot.take(this.vault, this.now)).commit([], new Map()));
  }
}

/** Puts rows onto pages, keeping each table's in order. */
class Binder {
  /** In the order in which they last gained a row, so that the cap takes old rows first. */
  private readonly pages = new Set<PageEntry | Fresh>();
  private readonly tails = new Map<string, Fresh>();

  keep(entry: PageEntry): void {
    this.pages.add(entry);
    this.tails.delete(entry.table);
  }

  add(sheet: Sheet, lead: number, cutoff: number): void {
    const layout = layoutOf(sheet);
    for (const row of sheet.rows.filter(([at]) => at > cutoff)) {
      let tail = this.tails.get(sheet.table);
      if (tail?.layout !== layout || tail.lead !== lead || tail.size >= pageBytes) {
        this.tails.set(sheet.table, (tail = { sheet: { ...sheet, rows: [] }, layout, lead, size: 0 }));
      }
      tail.sheet.rows.push(row);
      tail.size += JSON.stringify(row).length;
      this.pages.delete(tail);
      this.pages.add(tail);
    }
  }

  finish(): { pages: PageEntry[]; changes: Changes } {
    const changes: Changes = new Map();
    const pages = [...this.pages].map((page) => {
      if ("name" in page) return page;
      const [name, content] = [`page/${newName()}`, encode(page.sheet)];
      changes.set(name, content);
      return { name, table: page.sheet.table, ...bounds(page.sheet.rows), lead: page.lead, bytes: content.length };
    });
    return { pages, changes };
  }
}

interface Fresh {
  readonly sheet: Sheet;
  readonly layout: string;
  readonly lead: number;
  size: number;
}
