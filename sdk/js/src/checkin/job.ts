import type { Bytes } from "../base/bytes.js";
import type { ErrorKind } from "../base/errors.js";
import type { Settings } from "../device/settings.js";
import type { Usage } from "../schedule/schedule.js";

/** A browser may have kept an older worker.js. Raise this when the messages or the settings change. */
export const dialect = 1;

/**
 * A worker does one job. A check-in has three steps, and each leaves in the store all that the next needs:
 *
 * - "pay" lists the queries, pays for a round of them, and stores an empty report for each. Its worker goes on to answer.
 * - "answer" replaces the reports whose SQL finishes.
 * - "send" uploads what is stored.
 *
 * Only the second reads rows, and the other two use nothing that it finds.
 */
export interface Job {
  readonly dialect: number;
  readonly step: "pay" | "answer" | "send";
  readonly settings: Settings;
  /** The vault's. */
  readonly key: Bytes;
  readonly wasm: string;
  /** How far the app's clock is ahead of Date.now. */
  readonly ahead: number;
  /** What the step may use. It is absent if the app has asked for a check-in now. */
  readonly quota: Usage | undefined;
}

/** A job, or the answer to "login". */
export type Order = Job | { readonly bearer: string } | { readonly refusal: string };

export interface Failure {
  readonly kind: ErrorKind;
  readonly message: string;
}

/** How "pay" or "send" ended. */
export interface Report {
  /** The keys of the entries that it paid for, refused or tried to send. */
  readonly touched: readonly string[];
  /** The server gave its list. */
  readonly reached: boolean;
  /** The number of the round that it opened, whose usage it has charged. */
  readonly round?: number;
  readonly used: Usage;
  readonly failure?: Failure;
}

export type Reply =
  | { readonly say: "loaded" | "login" }
  | { readonly say: "report"; readonly report: Report }
  | { readonly say: "done"; readonly failure?: Failure };

/** The time before a round is sent in which no SQL runs. */
export const quiet = 500;
