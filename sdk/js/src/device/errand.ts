import type { Config } from "../api.js";
import { messageOf } from "../base/errors.js";
import { deadline, longestTimer } from "../base/time.js";
import { dialect, loading, type Job, type Report, type Thread } from "../checkin/job.js";
import type { Platform } from "../platform/platform.js";
import { backOff, nextRun } from "../schedule/schedule.js";
import { retryIn, type Ledger } from "../store/ledger.js";
import type { Rows } from "../store/rows.js";
import type { Vault } from "../store/vault.js";
import type { Settings } from "./settings.js";

/** An open store, and all else that a check-in needs. */
export interface Site {
  readonly platform: Platform;
  readonly config: Config;
  readonly settings: Settings;
  readonly vault: Vault;
  readonly ledger: Ledger;
  readonly rows: Rows;
  readonly now: () => number;
  /** Aborts when the device is closed. */
  readonly alive: AbortSignal;
}

/** Returns when a worker next has a step to take. A step that is due and not allowed is put off. */
export async function nextStep({ ledger, vault, settings, config, now }: Site): Promise<number> {
  const out = await vault.shelf.optedOut();
  let next = 0;
  const { timetable, batches } = await ledger.change((s) => (next = nextRun(s.timetable, settings, now())));
  // An opt-out may have been cut short.
  if (out && batches.length > 0) await ledger.withdraw();
  const at = now();
  next = timetable.round ? at : Math.min(next, ...batches.map((b) => at + retryIn(b, at, settings.minPeriod)));
  return next <= at && (out || config.schedule?.ready?.() === false) ? at + backOff(settings, 0) : next;
}

/** Has a worker take some steps, while no other tab or process does, unless one is stuck. It returns undefined if there are none to take. */
export async function runErrand(site: Site, steps: Job["steps"]): Promise<Report | undefined> {
  const needed = async () => (steps === "all" ? !(await site.vault.shelf.optedOut()) : (await nextStep(site)) <= site.now());
  if (!(await needed())) return undefined;
  const wait = deadline(loading, site.alive);
  const release = await site.platform.lock(site.settings.store, wait.signal);
  try {
    return (await needed()) ? await hire(site, steps) : undefined;
  } finally {
    release();
    wait.abort();
  }
}

function hire({ platform, config, settings, vault, now, alive }: Site, steps: Job["steps"]): Promise<Report> {
  return new Promise((resolve) => {
    let thread: Thread | undefined, timer: ReturnType<typeof setTimeout> | undefined;
    let over = false;
    const end = (report: Report) => {
      over = true;
      clearTimeout(timer);
      alive.removeEventListener("abort", stop);
      thread?.stop();
      resolve(report);
    };
    const fail = (why: string) =>
      end({
        touched: [],
        confirmed: false,
        failure: { kind: alive.aborted ? "closed" : "failed", message: `the check-in failed: ${why}` },
      });
    const stop = () => fail("the device is closed");
    const allow = (ms: number) => {
      clearTimeout(timer);
      timer = setTimeout(() => fail("its worker ran out of time"), Math.min(ms, longestTimer));
    };
    const answer = async (question: "login" | "ready") => {
      try {
        thread?.post({ answer: await (question === "login" ? config.login?.() : config.schedule?.ready?.()) });
      } catch (error) {
        thread?.post({ answer: false, refusal: messageOf(error) });
      }
    };
    try {
      alive.addEventListener("abort", stop);
      allow(loading);
      const { spawn, wasm } = platform.worker(config.assets?.toString());
      thread = spawn((reply) => {
        if (over) return;
        if ("report" in reply) end(reply.report);
        else if ("ask" in reply) void answer(reply.ask);
        else allow(reply.within);
      }, fail);
      thread.post({ job: { dialect, steps, settings, keys: vault.keys, wasm, ahead: config.now ? now() - Date.now() : 0 } });
      if (alive.aborted) stop();
    } catch (error) {
      fail(messageOf(error));
    }
  });
}

/** Ends the waits that followed a failure of the network, which has come back. */
export async function hurry({ ledger, now }: Site): Promise<void> {
  await ledger.change(({ timetable, batches }) => {
    if (timetable.failures > 0) timetable.due = Math.min(timetable.due, now());
    for (const batch of batches) if (!batch.fault) batch.retry = 0;
  });
}
