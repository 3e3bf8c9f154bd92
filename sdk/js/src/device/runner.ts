import { asPawpawError, type PawpawError } from "../base/errors.js";
import { deadline, second, sleep } from "../base/time.js";
import { skewOf } from "../budget/calendar.js";
import { quiet, type Failure, type Report } from "../checkin/job.js";
import { backOff, begin, finish, nextRun, quotaLeft, restart, use, type Round, type Usage } from "../schedule/schedule.js";
import { retryIn, type State } from "../store/ledger.js";
import { hire, toError, type Hand, type Site } from "./hire.js";

const maxDelays = 2;
/** A failed list with less traffic than this did not reach the server, and is not one of the day's runs. */
const smallResponse = 64 << 10;

/** One call of checkIn or runIfDue. It decides when each step is taken, and leaves the steps to workers. */
export class Runner {
  readonly touched = new Set<string>();
  ran = false;
  /** The server has agreed with the device's clock. */
  confirmed = false;
  /** The first failure. */
  error: PawpawError | undefined;
  /** The round whose SQL this call sees to. */
  private attending: { round: number; send: number; stop: AbortController } | undefined;

  constructor(private readonly site: Site) {}

  /** Runs while no other tab or process takes a step, unless one is stuck. */
  async exclusive<T>(work: () => Promise<T>): Promise<T> {
    const { platform, settings, alive } = this.site;
    const wait = deadline(3 * settings.runLimit + 10 * second, alive);
    const release = await platform.lock(settings.store, "check-in", wait.signal);
    try {
      return await work();
    } finally {
      release();
      wait.abort();
    }
  }

  /** Takes every step, and waits for none's time. */
  async allAtOnce(): Promise<void> {
    const { ledger } = this.site;
    const close = async (round: number, hand: Hand) => {
      const failure = await hand.done;
      // Damaged rows leave the round no reason to wait. After any other failure, the next call goes on with it.
      if (failure && failure.kind !== "damaged") throw toError(failure);
      this.fail(failure);
      await ledger.closeRound(round);
    };
    if (await this.withdrawn()) return;
    const state = await ledger.state();
    if (state.timetable.round) await close(state.rounds, hire(this.site, "answer"));
    const hand = hire(this.site, "pay");
    const { round, reached } = await this.hear(hand);
    if (round !== undefined) await close(round, hand);
    if (reached && (await ledger.state()).batches.length > 0) await this.hear(hire(this.site, "send"));
  }

  /** Takes the steps that are due, waits for any round's time, and returns when there will be more to do. */
  async dueSteps(): Promise<number> {
    const { now, alive } = this.site;
    try {
      for (;;) {
        const { next, waiting } = await this.exclusive(() => this.step());
        const before = now();
        if (!waiting) return next;
        await sleep(Math.max(next - before, 10), alive);
        if (alive.aborted || now() === before) return next;
      }
    } finally {
      this.attending?.stop.abort();
    }
  }

  private async step(): Promise<{ next: number; waiting: boolean }> {
    const { ledger, settings, config, now } = this.site;
    const ready = !(await this.withdrawn()) && (config.schedule?.ready?.() ?? true);
    let due = 0;
    let state = await ledger.change(({ timetable: t }) => {
      const at = now();
      due = nextRun(t, settings, at) - at;
      if (due <= 0 && !ready) t.due = at + backOff(settings, 0);
      // The page that paid was closed at once. Whether its SQL had finished must not matter, because the server would see that.
      if (t.round && at >= t.round.send && !t.round.attended && t.round.delays++ < maxDelays) restart(t.round, at);
    });
    if (ready && state.timetable.round && now() >= state.timetable.round.send) {
      this.attending?.stop.abort();
      state = await ledger.closeRound(state.rounds);
    }
    let hand: Hand | undefined;
    if (ready && !state.timetable.round) {
      if (state.batches.some((b) => retryIn(b, now(), settings.minPeriod) === 0)) await this.send(state);
      if (due <= 0) hand = await this.pay();
    }

    let next = 0;
    state = await ledger.change(({ timetable }) => (next = nextRun(timetable, settings, now())));
    const { round } = state.timetable;
    if (round && (ready || round.send > now())) {
      this.attend(state.rounds, round, hand);
      return { next: round.send, waiting: true };
    }
    hand?.stop();
    // A step that is due and has not been taken was held back, or its worker did not load.
    const heldBack = now() + backOff(settings, 0);
    const retries = state.batches.map((b) => (retryIn(b, now(), settings.minPeriod) > 0 ? b.retry : heldBack));
    return { next: Math.min(next, ...retries), waiting: false };
  }

  /** An opt-out may have been cut short before it deleted the outbox. */
  private async withdrawn(): Promise<boolean> {
    const { vault, ledger } = this.site;
    const out = await vault.shelf.optedOut();
    if (out && (await ledger.state()).batches.length > 0) await ledger.withdraw();
    return out;
  }

  private async send(state: State): Promise<void> {
    const { ledger, settings, now } = this.site;
    const { used } = await this.hear(hire(this.site, "send", quotaLeft(settings, state.timetable.runs)));
    if (used.bytes > 0) await ledger.change(({ timetable }) => use(timetable, now(), used));
  }

  /** Returns the worker, if it has opened a round and gone on to the SQL. */
  private async pay(): Promise<Hand | undefined> {
    const { ledger, settings, now } = this.site;
    let quota: Usage | undefined;
    await ledger.change(({ timetable: t }) => {
      quota = !t.round && nextRun(t, settings, now()) <= now() ? begin(t, settings, now()) : undefined;
    });
    if (!quota) return undefined;
    const hand = hire(this.site, "pay", quota);
    const { round, reached, used, failure } = await this.hear(hand);
    if (round !== undefined) return hand;
    const how = !failure ? "done" : reached || used.bytes >= smallResponse ? "failed" : "unreachable";
    if (failure?.kind === "closed") return undefined;
    await ledger.change(({ timetable }) => {
      if (how !== "unreachable") use(timetable, now(), used);
      finish(timetable, settings, how);
    });
    return undefined;
  }

  /**
   * Sees to a round's SQL in the background, unless another tab does, and stops it in time for the upload. The lock, the worker's
   * files and the mark all follow the clock alone, never the SQL, so that nothing outside can tell how long that takes.
   */
  private attend(number: number, { paid, send }: Round, payer?: Hand): void {
    const { platform, settings, ledger, now, alive } = this.site;
    if (this.attending?.round === number && this.attending.send === send) return;
    this.attending?.stop.abort();
    const stop = deadline(send - quiet - now(), alive);
    this.attending = { round: number, send, stop };
    const { signal } = stop;
    const stopped = () => signal.aborted;
    const watch = (hand: Hand) => {
      signal.addEventListener("abort", () => hand.stop());
      if (stopped()) hand.stop();
      // SQL that fails only leaves its report empty. Other faults would meet every round.
      void hand.done.then((failure) => this.fail(failure?.kind === "failed" ? undefined : failure));
    };
    if (payer) watch(payer);
    void (async () => {
      const release = await platform.lock(settings.store, "sql", signal);
      try {
        if (!payer && !stopped()) watch(hire(this.site, "answer"));
        await sleep((send - paid) / 2, signal);
        if (stopped()) return;
        await ledger.change(({ rounds, timetable: { round } }) => {
          if (rounds === number && round) round.attended = true;
        });
        await sleep(send - paid, signal);
      } finally {
        release();
      }
    })().catch((error: unknown) => (this.error ??= asPawpawError(error)));
  }

  private async hear(hand: Hand): Promise<Report> {
    const report = await hand.report;
    this.ran = true;
    for (const key of report.touched) this.touched.add(key);
    this.fail(report.failure);
    if (report.reached) {
      const { calendar } = await this.site.ledger.state();
      this.confirmed = calendar.length === 1 || skewOf(calendar) === 0;
    }
    return report;
  }

  private fail(failure: Failure | undefined): void {
    this.error ??= failure && toError(failure);
  }
}
