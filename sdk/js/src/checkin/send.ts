import { fromHex } from "../base/bytes.js";
import { kindOf, PawpawError } from "../base/errors.js";
import { Receipt } from "../gen/pawpaw/device/v1/device_pb.js";
import { backOff } from "../schedule/schedule.js";
import { retryIn, type Batch, type State } from "../store/ledger.js";
import { UploadRefused } from "../wire/connection.js";
import { list } from "./list.js";
import { bytesOf, dropTokens, isLive, newBatch, settle, shortfall } from "./outbox.js";
import { during, type Step } from "./step.js";
import { fetchTokens } from "./tokens.js";

/** The final receipts, each with why the report was not counted. After any other, it is sent again. */
const finalReceipts = new Map<Receipt, string | undefined>([
  [Receipt.ACCEPTED, undefined],
  [Receipt.DUPLICATE, undefined],
  [Receipt.CLOSED, "the query closed before the report was acknowledged"],
  [Receipt.UNKNOWN_RUN, "the server no longer knows the query"],
  [Receipt.MALFORMED, "the server could not read the report"],
  [Receipt.OVERSIZED, "the server found the report too large"],
]);

/** Why a batch is still in the outbox. "no answer" is from the upload itself, and "other" from what comes before it. */
interface Setback {
  readonly why: "later" | "no room" | "too large" | "refused" | "no answer" | "other";
  readonly error: unknown;
}

const find = (s: State, id: string) => s.batches.find((b) => b.id === id);

/**
 * Uploads each batch that is due, and goes on past one that is refused. It stops at a failure that is
 * likely to meet them all, but the batch that met it will go last the next time.
 */
export async function send(step: Step): Promise<void> {
  const tried = new Set<string>();
  let first: Setback | undefined;
  for (;;) {
    step.state = await step.ledger.state();
    const [batch] = step.state.batches
      .filter((b) => !tried.has(b.id) && (!step.scheduled || retryIn(b, step.now(), step.settings.minPeriod) === 0))
      .sort((a, b) => a.failures - b.failures);
    if (!batch) break;
    tried.add(batch.id);
    await step.mayContinue();
    const setback = await upload(step, batch).catch((error: unknown): Setback => ({ why: "other", error }));
    if (!setback) continue;
    if (kindOf(setback.error) !== "failed") throw setback.error;
    const next = await splitOrPostpone(step, batch, setback);
    if (next !== "split") first ??= setback;
    if (next === "stop") break;
  }
  if (first) throw first.error;
}

async function splitOrPostpone(step: Step, batch: Batch, { why }: Setback): Promise<"split" | "go on" | "stop"> {
  const fault = why === "too large" || why === "refused" ? why : why === "no room" ? batch.fault : undefined;
  // Some proxies hang up on a large body. A browser also hides their refusal, which has no CORS headers.
  const suspect = why === "refused" || (why === "no answer" && bytesOf(batch) > 64 << 10);
  const split = batch.reports.length > 1 && (why === "too large" || (suspect && batch.failures > 0));
  const retry = step.now() + (fault ? step.settings.minPeriod : backOff(step.settings, batch.failures));
  await step.ledger.change((s) => {
    const stored = find(s, batch.id);
    if (!stored) return;
    const reports = [...stored.reports].sort((a, b) => a.size - b.size);
    const halves = [reports.slice(0, reports.length >> 1), reports.slice(reports.length >> 1)].filter((half) => half.length > 0);
    if (split) s.batches = [...s.batches.filter((b) => b !== stored), ...halves.map(newBatch)];
    else Object.assign(stored, { failures: stored.failures + 1, fault, retry } satisfies Partial<Batch>);
  });
  return split ? "split" : why === "no answer" || why === "other" ? "stop" : "go on";
}

async function upload(step: Step, waiting: Batch): Promise<Setback | undefined> {
  // What has been refused before must leave the day's bytes to the others.
  const left = step.bytesLeft();
  if (left <= 0 || (waiting.fault && left - bytesOf(waiting) < step.settings.bytesPerDay / 2)) {
    return { why: "no room", error: new Error("the day's quota of bytes is used up") };
  }
  if (![waiting.token, ...step.state.tokens].some((t) => isLive(t, step.today())) || step.terms.lapse() !== undefined) {
    // The tokens' day must be the server's own word for today, under a statement in force.
    if (!step.reached || step.terms.lapse() !== undefined) await list(step);
    await fetchTokens(step, shortfall(step.state, step.today()));
  }
  const today = step.today();
  const tied = await step.ledger.change((s) => {
    step.checkNewest(s);
    const batch = find(s, waiting.id);
    if (!batch || isLive(batch.token, today)) return;
    s.tokens = s.tokens.filter((t) => isLive(t, today));
    batch.token = s.tokens.shift();
  });
  const keys = find(tied, waiting.id)?.reports.map((r) => r.key) ?? [];
  const { state, records } = await step.ledger.read(...keys.map((key) => `report/${key}`));
  const batch = find(state, waiting.id);
  // Another tab or process has dealt with it.
  if (batch?.reports.length !== keys.length) return undefined;
  if (batch.reports.some((r) => state.drafts.some((d) => d.key === r.key))) throw new PawpawError("busy", "a report can still be replaced");
  if (!batch.token) throw new Error("no token is left for the upload");
  const reports = batch.reports.map(({ key, run }, i) => {
    const sealed = records[i];
    if (!sealed) throw new PawpawError("damaged", "the store has lost a report; call repair");
    step.touched.add(key);
    return { runId: fromHex(run), sealed };
  });

  await step.mayContinue();
  const token = { day: batch.token.day, nonce: fromHex(batch.token.nonce), authenticator: fromHex(batch.token.authenticator) };
  let receipts: Receipt[];
  try {
    receipts = await step.forUploads().upload(token, reports);
  } catch (cause) {
    const why = cause instanceof UploadRefused ? cause.why : "no answer";
    if (why === "token") await step.ledger.change(dropTokens);
    return { why: why === "token" ? "other" : why, error: during(`uploading to ${step.terms.route().toString()}`, cause) };
  }
  const final = keys.flatMap((key, i) => {
    const receipt = receipts[i] ?? Receipt.RETRY;
    return finalReceipts.has(receipt) ? [{ key, reason: finalReceipts.get(receipt) }] : [];
  });
  await step.ledger.changeBook((s, book) => {
    for (const { key, reason } of final) settle(book, key, reason === undefined ? "answered" : "not counted", reason);
    if (final.length === keys.length) s.batches = s.batches.filter((b) => b.id !== batch.id);
  });
  return final.length < keys.length
    ? { why: "later", error: new Error("the server asked for some reports to be sent again later") }
    : undefined;
}
