import { kindOf } from "../base/errors.js";
import { believed, leap } from "./age.js";
import { newName } from "./ledger.js";
import type { Changes } from "./shelf.js";
import { bounds, retentionOf, Snapshot, type Keeping, type Leaf, type PageEntry, type Sheet } from "./snapshot.js";
import { encode, retry, type Vault } from "./vault.js";

const pageBytes = 32 << 10;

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
    await retry(async () => {
      const snapshot = await Snapshot.take(this.vault, this.now);
      const empty = () => snapshot.commit([], new Map());
      return empty().catch((error: unknown) => {
        if (kindOf(error) !== "no space") throw error;
        return snapshot.drop().then(empty);
      });
    });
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
      // Rows from either side of a leap get pages of their own, since undoing it makes only the later ones older.
      if (tail?.layout !== layout || tail.lead !== lead || tail.size >= pageBytes || row[0] > tail.last + leap) {
        this.tails.set(sheet.table, (tail = { sheet: { ...sheet, rows: [] }, layout, lead, size: 0, last: row[0] }));
      }
      tail.sheet.rows.push(row);
      tail.last = Math.max(tail.last, row[0]);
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
  last: number;
}
