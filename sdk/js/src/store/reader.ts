import { fold } from "../base/names.js";
import { has, type Spans } from "../budget/span.js";
import type { Source } from "../sandbox/sandbox.js";
import { fromStored } from "./cell.js";
import { retentionOf, Snapshot, type Keeping } from "./snapshot.js";
import { retry, type Vault } from "./vault.js";

/** Serves the unexpired rows that are stamped within a window, with only the columns that the sandbox asks for. */
export function rowsWithin(window: Spans, vault: Vault, keeping: Keeping, now: () => number): Source {
  return async function* (table) {
    const name = fold(table.name);
    const { leaves, open, oldest } = await retry(async () => {
      const snapshot = await Snapshot.take(vault, now);
      // Other days' pages stay unread, so that their size has no say in whether this SQL gets to finish.
      const leaves = snapshot.leaves.filter(
        ({ table, entry }) => table === name && (!entry || window.some((s) => s.start <= entry.last && entry.first < s.end)),
      );
      const open = await snapshot.fetch(leaves);
      return open && { leaves, open, oldest: snapshot.clock.steady - retentionOf(keeping, name) };
    });
    for (const leaf of leaves) {
      const sheet = await open(leaf);
      const places = table.columns.map((c) => sheet.columns.indexOf(fold(c.name)));
      yield {
        defaults: places.map((i) => sheet.defaults[i] ?? ""),
        rows: sheet.rows
          .filter(([at]) => has(window, at) && at + leaf.lead > oldest)
          .map(([at, ...values]) => ({ at, values: places.map((i) => fromStored(values[i] ?? null)) })),
      };
    }
  };
}
