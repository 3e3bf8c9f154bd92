import { newName, type Batch, type Book, type State, type StoredToken } from "../store/ledger.js";

/** For how many days a token is good, counting its own. */
export const tokenLifetime = 7;

/** One of a day to come would also mark the device. */
export const isLive = (token: StoredToken | undefined, today: number): token is StoredToken =>
  token !== undefined && token.day <= today && today - token.day < tokenLifetime;

/** Returns how many more tokens the waiting batches need than are in stock. It may be negative. */
export const shortfall = (s: State, today: number): number =>
  s.batches.filter((b) => !isLive(b.token, today)).length - s.tokens.filter((t) => isLive(t, today)).length;

export function dropTokens(s: State): void {
  s.tokens = [];
  for (const batch of s.batches) delete batch.token;
}

export const newBatch = (reports: Batch["reports"]): Batch => ({ id: newName(), reports, failures: 0, retry: 0 });

export const bytesOf = (batch: Batch): number => batch.reports.reduce((n, r) => n + r.size, 0);

/** Under the 1 MiB that nginx lets through by default. A larger report goes alone. */
const maxBatchBytes = 900 << 10;

/** Divides reports among uploads. */
export function inBatches(reports: Batch["reports"], batchSize: number): Batch[] {
  const batches: Batch[] = [];
  for (const report of reports) {
    const last = batches.at(-1);
    if (last && last.reports.length < batchSize && bytesOf(last) + report.size <= maxBatchBytes) last.reports.push(report);
    else batches.push(newBatch([report]));
  }
  return batches;
}

/** Records a final receipt. A later "closed" does not undo an acknowledgement. */
export function settle(book: Book, key: string, status: "answered" | "not counted", reason?: string): void {
  const line = book.entries.findLast((e) => e.key === key);
  if (line?.status !== "pending") return;
  line.status = status;
  line.reason = reason ?? line.reason;
}
