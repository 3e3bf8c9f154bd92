import type { Config } from "../api.js";
import { messageOf, PawpawError } from "../base/errors.js";
import { minute, second } from "../base/time.js";
import { dialect, type Failure, type Job, type Report } from "../checkin/job.js";
import type { Platform, Thread } from "../platform/platform.js";
import type { Usage } from "../schedule/schedule.js";
import type { Ledger } from "../store/ledger.js";
import type { Vault } from "../store/vault.js";
import type { Settings } from "./settings.js";

/** An open store, and all else that a check-in needs. */
export interface Site {
  readonly platform: Platform;
  readonly config: Config;
  readonly settings: Settings;
  readonly vault: Vault;
  readonly ledger: Ledger;
  readonly now: () => number;
  /** Aborts when the device is closed. */
  readonly alive: AbortSignal;
}

/** A worker at its job. Neither promise rejects. */
export interface Hand {
  /** Settles when "pay" or "send" has ended, which is before any row is read. */
  readonly report: Promise<Report>;
  /** Settles when the worker has ended. */
  readonly done: Promise<Failure | undefined>;
  stop(): void;
}

// Loading has its own time, or visitors on slow networks would never answer.
const loading = 2 * minute;
// A step stops itself at its limit, and then needs a moment to record what has happened.
const grace = 3 * second;

export const toError = ({ kind, message }: Failure): PawpawError => new PawpawError(kind, message);

export function hire({ platform, config, settings, vault, now, alive }: Site, step: Job["step"], quota?: Usage): Hand {
  let reported: (report: Report) => void, ended: (failure?: Failure) => void;
  const report = new Promise<Report>((resolve) => (reported = resolve));
  const done = new Promise<Failure | undefined>((resolve) => (ended = resolve));
  let thread: Thread | undefined, timer: ReturnType<typeof setTimeout> | undefined;
  let over = false;

  const end = (failure?: Failure) => {
    over = true;
    clearTimeout(timer);
    alive.removeEventListener("abort", stop);
    thread?.stop();
    reported({ touched: [], reached: false, used: { cpu: 0, bytes: 0 }, failure });
    ended(failure);
  };
  const fail = (message: string) => end({ kind: "failed", message });
  const stop = () => end({ kind: alive.aborted ? "closed" : "failed", message: "the check-in was stopped" });
  const allow = (ms: number, what: string) => {
    clearTimeout(timer);
    timer = setTimeout(() => fail(`${what} ran out of time`), Math.min(ms, 2 ** 31 - 1));
  };
  const login = async () => {
    try {
      const bearer: unknown = await config.login?.();
      thread?.post(typeof bearer === "string" ? { bearer } : { refusal: "it gave no text" });
    } catch (error) {
      thread?.post({ refusal: messageOf(error) });
    }
  };

  try {
    alive.addEventListener("abort", stop);
    allow(loading, "loading the worker");
    thread = platform.spawn(
      config.assets?.toString(),
      (reply) => {
        if (over) return;
        if (reply.say === "done") end(reply.failure);
        else if (reply.say === "login") void login();
        else allow(settings.runLimit + grace, "the check-in");
        if (reply.say === "report") reported(reply.report);
      },
      fail,
    );
    thread.post({ dialect, step, settings, key: vault.key, wasm: thread.wasm, ahead: config.now ? now() - Date.now() : 0, quota });
    if (alive.aborted) stop();
  } catch (error) {
    fail(`the worker could not be started: ${messageOf(error)}`);
  }
  return { report, done, stop };
}
