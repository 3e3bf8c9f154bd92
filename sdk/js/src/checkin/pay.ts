import { join, toHex, type Bytes } from "../base/bytes.js";
import { PawpawError } from "../base/errors.js";
import { day, maxRetention, second } from "../base/time.js";
import { charged } from "../budget/account.js";
import { costOf } from "../budget/cost.js";
import { covers, lengthOf } from "../budget/span.js";
import { seal } from "../protocol/seal.js";
import type { Engine } from "../sandbox/sandbox.js";
import { finish, use } from "../schedule/schedule.js";
import type { Draft } from "../store/ledger.js";
import { emptyBecause } from "./answer.js";
import { listOrLook } from "./list.js";
import { inBatches, shortfall } from "./outbox.js";
import { leastAllowance, select, type Task } from "./selection.js";
import type { Step } from "./step.js";
import { fetchTokens } from "./tokens.js";

/** The time before a round is sent in which no SQL runs. */
export const quiet = 500;

/** The time for rows to be read, which no allowance counts. */
const copying = 2 * second;

/** An answer is remembered for good, so most of its size must not be. */
const maxSqlKept = 1000;

type Leveled = Task & { readonly level: number };

/**
 * Lists the queries, pays for a round of them, and stores an empty report for each. It fixes when they
 * will be sent and when the next run is due. All of that is on disk before any row is read.
 */
export async function pay(step: Step, engine: Engine, prepare: () => Promise<unknown>): Promise<void> {
  const { ledger, settings } = step;
  const runs = await listOrLook(step);
  const { state: basis, book } = await ledger.whole();
  step.state = basis;
  const tasks = await select(step, engine, runs, book);
  const urgency = (round: Task[]) => Math.min(...round.map((t) => closesIn(t, step.serverNow ?? 0)));
  const [round] = chains(tasks, step.scheduled).sort((a, b) => urgency(a) - urgency(b));
  if (!round) return;
  const batches = inBatches(
    round.map((t) => ({ key: t.line.key, run: toHex(t.codec.id), size: t.size })),
    settings.batchSize,
  );
  // Tokens come first, so that no budget is spent on reports that cannot be sent.
  await fetchTokens(step, shortfall(step.state, step.today()) + batches.length);
  await prepare();

  const allowance = allowanceFor(step, round.length, tasks.length);
  const [started, { suite }] = [performance.now(), step.terms];
  const sealed = new Map<string, Bytes>();
  for (const t of round) {
    sealed.set(`report/${t.line.key}`, await seal(suite, t.publicKey, t.codec.id, t.codec.empty()));
    sealed.set(`plan/${t.line.key}`, join([t.publicKey, t.plan]));
  }
  // The quota is charged all that the SQL may take. What it does take depends on the rows.
  const total = allowance * round.length;
  const used = { cpu: step.used.cpu + performance.now() - started + total, bytes: step.used.bytes };
  await step.mayContinue();

  const { rounds } = await ledger.changeBook((s, stored, records) => {
    // The choice holds only if nothing has been spent since it was made.
    if (s.secret !== basis.secret || s.rounds !== basis.rounds || s.timetable.round) {
      throw new PawpawError("busy", "the store changed while the queries were being chosen");
    }
    step.checkNewest(s);
    const [now, keys] = [step.now(), new Set(round.map((t) => t.line.key))];
    stored.entries = stored.entries.filter((e) => !keys.has(e.key));
    for (const { line, reach, codec } of round) {
      stored.entries.push({ ...line, status: "pending", final: true, spent: s.clock.now });
      stored.charges = charged(stored.charges, reach.days, costOf(codec));
    }
    for (const line of stored.entries.filter((e) => e.spent !== undefined).slice(0, -maxSqlKept)) line.sql = "";
    for (const [name, content] of sealed) records.set(name, content);
    const reason = `${emptyBecause}its SQL did not get to finish`;
    s.drafts = round.map(({ line: { key }, publicKey, reach, level }): Draft => {
      return { key, suite, publicKeySize: publicKey.length, reach, allowance, now, level, attempts: 0, done: false, reason };
    });
    s.batches.push(...batches);
    s.rounds++;
    s.timetable.round = { paid: now, send: now + Math.ceil(2 * total) + copying + quiet, attended: false, delays: 0 };
    if (!step.scheduled) return;
    use(s.timetable, now, used);
    finish(s.timetable, settings, round.length < tasks.length ? "more" : "done");
  });
  step.round = rounds;
}

/**
 * Splits tasks into the rounds that can hold them, each in the order of the days that they read. If the page dies, SQL that ran
 * earlier has had a say in whether later SQL ran. So in a scheduled round a task may follow only those whose days it is charged for.
 */
function chains(tasks: readonly Task[], scheduled: boolean): Leveled[][] {
  const start = (t: Task) => t.reach.days[0]?.start ?? 0;
  const rounds: Leveled[][] = [];
  for (const task of [...tasks].sort((a, b) => lengthOf(a.reach.days) - lengthOf(b.reach.days) || start(a) - start(b))) {
    const round = rounds.find((r) => !scheduled || covers(task.reach.days, r.at(-1)?.reach.days ?? []));
    const last = round?.at(-1);
    if (!round || !last) rounds.push([{ ...task, level: 0 }]);
    else round.push({ ...task, level: last.level + (covers(last.reach.days, task.reach.days) ? 0 : 1) });
  }
  return rounds;
}

/** Guesses how soon a run closes. A repeating query collects for one window by default, and is most often given whole days more. */
function closesIn({ codec: { recipe } }: Task, now: number): number {
  const [start, end] = [Number(recipe.window?.start ?? 0), Number(recipe.window?.end ?? 0)];
  const length = end - start;
  // Weeks start on Mondays, and 1970 began three days after one.
  const repeats = length > 0 && length <= maxRetention && end <= now + day && (end % length === 0 || (end + 3 * day) % length === 0);
  if (!repeats) return maxRetention;
  return end + length > now ? end + length - now : day + ((end - now) % day);
}

/** Returns the time that each query's SQL has to itself, when a round holds some of all the queries to be answered. */
function allowanceFor({ settings, scheduled, quota, used }: Step, round: number, all: number): number {
  const [most, share] = [settings.limits.time, settings.runLimit / 2 / round];
  // A check-in that runs out of time leaves the rest to the next, so it can be generous.
  if (!scheduled) return Math.min(most, Math.max(share, most / 4));
  // Choosing may have overrun its half. The budget is spent either way, so that must not leave the reports empty.
  return Math.min(most, share, Math.max(Math.max(quota.cpu - used.cpu, quota.cpu / 2) / all, leastAllowance));
}
