import type { ErrorKind } from "../base/errors.js";
import type { Spans } from "../budget/span.js";
import type { Settings } from "../device/settings.js";
import type { Keys } from "../store/vault.js";

// The messages between a page and its worker, and between that and the second worker, which runs the SQL.

/** A browser may have kept an older worker.js. Raise this when the messages or the settings change. */
export const dialect = 1;

export interface Job {
  readonly dialect: number;
  /** The steps that the schedule allows, or all of them now. */
  readonly steps: "due" | "all";
  readonly settings: Settings;
  readonly keys: Keys;
  /** Where SQLite is. */
  readonly wasm: string;
  /** How far the app's clock is ahead of Date.now. */
  readonly ahead: number;
}

export type Order =
  | { readonly job: Job }
  /** For the second worker, which starts when it is told to. During `hush` it leaves the ledger to the first. */
  | { readonly sql: Job; readonly module: WebAssembly.Module; readonly hush: Spans }
  /** What the app's `login` or `ready` gave, or else what it threw. */
  | { readonly answer: unknown; readonly refusal?: string };

export interface Failure {
  readonly kind: ErrorKind;
  readonly message: string;
}

export interface Report {
  /** The keys of the entries that were paid for, refused or sent. */
  readonly touched: readonly string[];
  /** The server has agreed with the device's clock. */
  readonly confirmed: boolean;
  /** The first one. */
  readonly failure?: Failure;
}

export type Reply =
  | { readonly ask: "login" | "ready" }
  /** The worker is alive, and will speak again within this time. */
  | { readonly within: number }
  | { readonly report: Report };

/** A worker, as its maker sees it. */
export interface Thread {
  post(order: Order): void;
  stop(): void;
}

/** Starts a worker. One that fails to load, or dies, gives the cause to `died`. */
export type Spawn = (hear: (reply: Reply) => void, died: (why: string) => void) => Thread;

/** The time for a file to load. It is apart from the run's limit, or visitors on slow networks would never answer. */
export const loading = 120_000;
