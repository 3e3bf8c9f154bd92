import { messageOf, PawpawError } from "../base/errors.js";
import { deadline, second, sleep } from "../base/time.js";
import { skewOf } from "../budget/calendar.js";
import type { Spans } from "../budget/span.js";
import { compileSqlite, type Engine } from "../sandbox/sandbox.js";
import { begin, finish, nextRun, quotaLeft, restart, use, type Round, type Usage } from "../schedule/schedule.js";
import { Ledger, retryIn } from "../store/ledger.js";
import { smallResponse } from "../wire/call.js";
import { loading, type Failure, type Report, type Thread } from "./job.js";
import { pay, quiet } from "./pay.js";
import { send } from "./send.js";
import { notReady, Step } from "./step.js";
import { toFailure, type Workshop } from "./work.js";

/** How often a round's wait starts again, for pages that close before its SQL has had its time. */
const maxDelays = 2;

interface Second {
  readonly thread: Thread;
  readonly done: Promise<Failure | undefined>;
}

/**
 * Takes a check-in's steps in turn. Each leaves in the store all that the next needs, so the page may close at any point:
 *
 * - pay lists the queries, pays for a round of them, and stores an empty report for each;
 * - answer replaces the reports whose SQL finishes;
 * - send uploads what is stored.
 *
 * Only the second reads rows, and it runs in a worker of its own. On a schedule, nothing here waits for that or asks how far it is.
 */
export class Conductor {
  private readonly ledger: Ledger;
  private readonly touched = new Set<string>();
  private confirmed = false;
  private failure: Failure | undefined;
  private engine: Engine | undefined;
  /** The second worker, once it has loaded. */
  private second: Second | undefined;

  constructor(private readonly shop: Workshop) {
    this.ledger = new Ledger(shop.vault);
  }

  async conduct(): Promise<Report> {
    try {
      await (this.shop.job.steps === "all" ? this.allAtOnce() : this.dueSteps());
    } catch (error) {
      this.failure ??= toFailure(error);
    }
    this.dismiss();
    return { touched: [...this.touched], confirmed: this.confirmed, failure: this.failure };
  }

  /** Takes every step, and waits for none's time. */
  private async allAtOnce(): Promise<void> {
    const answerNow = async () => {
      const { rounds, timetable } = await this.ledger.state();
      if (!timetable.round) return;
      const { done } = await this.startSql([]);
      const limit = deadline(this.shop.job.settings.runLimit, new AbortController().signal);
      const late = this.pause(Infinity, limit.signal).then((): Failure => ({ kind: "failed", message: "the check-in ran out of time" }));
      const failure = await Promise.race([done, late]);
      limit.abort();
      this.dismiss();
      // Damaged rows leave the round no reason to wait. After any other failure, the next call goes on with it.
      if (failure && failure.kind !== "damaged") throw new PawpawError(failure.kind, failure.message);
      this.failure ??= failure;
      await this.ledger.closeRound(rounds);
    };
    await answerNow();
    const { reached, round } = await this.pay(undefined);
    if (round !== undefined) await answerNow();
    if (reached) await this.take(undefined, send);
  }

  private async dueSteps(): Promise<void> {
    const { job, now } = this.shop;
    for (;;) {
      let state = await this.ledger.change(({ timetable }) => nextRun(timetable, job.settings, now()));
      if (state.timetable.round && !(await this.attend(state.rounds, state.timetable.round))) continue;
      if (await this.shop.vault.shelf.optedOut()) return;
      // The page takes a check-in that ends without a failure to have left nothing due.
      if ((await this.shop.ask("ready")) === false) throw new Error(notReady);
      if (state.timetable.round) state = await this.ledger.closeRound(state.rounds);
      if (state.timetable.round) continue;
      if (state.batches.some((b) => retryIn(b, now(), job.settings.minPeriod) === 0)) {
        const { used } = await this.take(quotaLeft(job.settings, state.timetable.runs), send);
        await this.ledger.change(({ timetable }) => use(timetable, now(), used));
      }
      if (!(await this.payIfDue())) return;
    }
  }

  /** Returns whether it has opened a round. */
  private async payIfDue(): Promise<boolean> {
    const { job, now } = this.shop;
    if (nextRun((await this.ledger.state()).timetable, job.settings, now()) > now()) return false;
    await this.loadEngine();
    let quota = undefined as Usage | undefined;
    const before = await this.ledger.change(({ timetable: t }) => {
      quota = !t.round && nextRun(t, job.settings, now()) <= now() ? begin(t, job.settings, now()) : undefined;
    });
    if (!quota) return false;
    const { round, reached, used, failed } = await this.pay(quota);
    if (round !== undefined) return true;
    // A failed list with little traffic did not reach the server, and is not one of the day's runs.
    const how = !failed ? "done" : reached || used.bytes >= smallResponse ? "failed" : "unreachable";
    await this.ledger.change(({ timetable, rounds }) => {
      if (how !== "unreachable") use(timetable, now(), used);
      // If another tab or process has paid meanwhile, it has said when the next run is.
      if (rounds === before.rounds) finish(timetable, job.settings, how);
    });
    return false;
  }

  private async pay(quota: Usage | undefined): Promise<Step> {
    const engine = await this.loadEngine();
    // The second worker must have loaded before anything is spent.
    return this.take(quota, (step) => pay(step, engine, () => this.hire()));
  }

  /** Gives a round's SQL its time. It returns true when the round is to be sent, and false if that must be looked at again. */
  private async attend(number: number, round: Round): Promise<boolean> {
    const { now } = this.shop;
    const change = async (f: (round: Round) => void) => {
      const { rounds, timetable } = await this.ledger.change((s) => {
        if (s.rounds === number && s.timetable.round) f(s.timetable.round);
      });
      return rounds === number ? timetable.round : undefined;
    };
    // Half of the wait covers the SQL's allowance, and a second for reading the rows.
    const needed = (round.send - round.paid) / 2;
    const left = (r: Round) => Math.min(r.send - now(), 2 * needed);
    const mayRestart = (r: Round) => !r.attended && r.delays < maxDelays;
    if (!mayRestart(round) && left(round) <= quiet) {
      await this.pause(left(round));
      return true;
    }
    await this.hire();
    // An earlier page closed early. Whether its SQL had finished must not matter, because the server would see that.
    const timed = await change((r) => {
      if (!mayRestart(r) || left(r) - quiet >= needed) return;
      r.delays++;
      restart(r, now());
    });
    if (!timed) return false;
    // From here the wait goes by a clock that nobody can set.
    const stop = performance.now() + left(timed) - quiet;
    // The SQL's writes could make the one below wait and try again, so that they would have a say in the upload's time.
    const { done } = await this.startSql(mayRestart(timed) ? [{ start: now() + needed - quiet, end: now() + needed + quiet }] : []);
    // SQL that fails only leaves its report empty. Other faults would meet every round.
    void done.then((failure) => (this.failure ??= failure?.kind === "failed" ? undefined : failure));
    let marked: Promise<unknown> | undefined;
    if (mayRestart(timed)) {
      await this.pause(needed);
      // A page that the browser froze has not stayed, though its timer has run out.
      if (performance.now() > stop + quiet) {
        this.dismiss();
        return false;
      }
      // The SQL is stopped on time even if this is slow. If it fails, the worst is a longer wait.
      marked = change((r) => (r.attended = true)).catch(() => undefined);
    }
    await this.pause(stop - performance.now());
    this.dismiss();
    await Promise.all([marked, this.pause(stop + quiet - performance.now())]);
    return true;
  }

  private pause(ms: number, signal = new AbortController().signal): Promise<void> {
    this.shop.say({ within: Math.max(0, Math.min(ms, 100 * this.shop.job.settings.runLimit)) + loading });
    return sleep(Math.ceil(ms) + 1, signal);
  }

  /** Takes a step that uses the network, within the run's limit. */
  private async take(quota: Usage | undefined, work: (step: Step) => Promise<void>): Promise<Step> {
    // A step stops itself at its limit, and then needs a moment to record what has happened.
    this.shop.say({ within: this.shop.job.settings.runLimit + 20 * second });
    const step = await Step.start(this.shop, quota);
    try {
      await work(step);
    } catch (error) {
      step.failed = true;
      this.failure ??= toFailure(error);
    }
    step.hangUp();
    for (const key of step.touched) this.touched.add(key);
    if (step.reached) this.confirmed = step.state.calendar.length === 1 || skewOf(step.state.calendar) === 0;
    return step;
  }

  private async loadEngine(): Promise<Engine> {
    const { say, load, job } = this.shop;
    say({ within: loading + 20 * second });
    try {
      return (this.engine ??= await compileSqlite(await load(job.wasm, AbortSignal.timeout(loading))));
    } catch (error) {
      throw new Error(`sqlite3.wasm did not load: ${messageOf(error)}`, { cause: error });
    }
  }

  private async hire() {
    const { module } = await this.loadEngine();
    this.second ??= await new Promise<Second>((loaded, failed) => {
      let ended: (failure?: Failure) => void;
      const done = new Promise<Failure | undefined>((resolve) => (ended = resolve));
      const thread = this.shop.spawn(
        (reply) => ("report" in reply ? ended(reply.report.failure) : loaded({ thread, done })),
        (why) => {
          failed(new Error(`the worker for SQL failed: ${why}`));
          ended({ kind: "failed", message: `the worker for SQL failed: ${why}` });
        },
      );
    });
    return { ...this.second, module };
  }

  private async startSql(hush: Spans): Promise<{ done: Promise<Failure | undefined> }> {
    const { thread, module, done } = await this.hire();
    thread.post({ sql: this.shop.job, module, hush });
    return { done };
  }

  private dismiss(): void {
    this.second?.thread.stop();
    this.second = undefined;
  }
}
