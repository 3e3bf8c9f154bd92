import type { PawpawError } from "./base/errors.js";
import type { Server } from "./server.js";

/** Text such as "500ms", "14h" or "7d", or a number of milliseconds. */
export type Duration = string | number;

/** A privacy model, by its name in a query file. */
export type Model = "centralDP" | "localDP" | "sampleAndThreshold" | "distributedDP" | "noDP";

/** Every field that is left out has a safe default. An unknown one is an error. */
export interface Config {
  /** The content of the device.json that ships with the app, parsed or as text. */
  server: Server | string;
  /** CREATE TABLE statements. They may change: a new column is NULL in old rows, and one that is left out is hidden. */
  schema: string;
  /** Under Node, a directory, which is required. In a browser, the name of an IndexedDB database: by default "pawpaw". */
  store?: string;
  /** 32 random bytes that encrypt the store. By default the SDK makes a key, and keeps it beside the store. */
  key?: Uint8Array;
  /** Returns a JWT from the app's own sign-in, to use in place of the shared credential. */
  login?: () => string | Promise<string>;
  /** Matched against a query's eligibility, such as {region: ["EU"]}. They are not sent. */
  attributes?: Record<string, readonly string[]>;
  /** Shortens the life of a table's rows from 30 days. */
  retention?: Record<string, Duration>;
  /** Past this, the rows stored first are deleted. The default is 16 MiB. */
  maxBytes?: number;
  guardrails?: Guardrails;
  schedule?: Schedule;
  /** In a browser, the URL of the folder that serves worker.js and sqlite3.wasm. By default they are beside this script. */
  assets?: string | { readonly href: string; toString(): string };
  /** Hears of each failure that no call rejects with, such as storage that a browser denies. */
  onError?: (error: PawpawError) => void;
  /** Replaces Date.now. */
  now?: () => number;
}

/** Which queries the device refuses. */
export interface Guardrails {
  /** By default centralDP and localDP. */
  models?: readonly Model[];
  /** The most for one query: by default 2. */
  maxEpsilon?: number;
  /** The most for one query: by default 1e-6. */
  maxDelta?: number;
  /** The fewest devices for which the enclave may release a key. */
  minThreshold?: number;
  /** Refuses a query that is too wide for the enclave to hide from an operator who times it. */
  requireOblivious?: boolean;
  /** Narrows the platforms that device.json trusts. */
  platforms?: readonly string[];
  /** Hidden from all SQL: "table.column", "table.*" or "column". */
  barred?: readonly string[];
  /** By default 100. */
  queriesPerDay?: number;
  /** What all answers may ever take from one day's rows: by default 10. */
  dayEpsilon?: number;
  /** By default 1e-5. */
  dayDelta?: number;
  /** Any of the three budget fields sets a rolling budget, which replaces that of each day unless that is set too. */
  budgetEpsilon?: number;
  budgetDelta?: number;
  budgetPeriod?: Duration;
  /** Past this, a report is empty. By default 2 seconds. */
  sqlTime?: Duration;
  /** By default 32 MiB. */
  sqlMemory?: number;
  /** By default 100,000. */
  sqlRows?: number;
}

/** When `run` and `runIfDue` check in, and what that may cost. */
export interface Schedule {
  /** The wait between check-ins is drawn from between this and maxPeriod: by default 14 and 16 hours. */
  minPeriod?: Duration;
  maxPeriod?: Duration;
  /** By default 2. */
  runsPerDay?: number;
  /** Bounds each step of a check-in, once the worker has loaded. By default 10 seconds. */
  runLimit?: Duration;
  /** By default 10 seconds. */
  cpuPerDay?: Duration;
  /** By default 10 MiB. */
  bytesPerDay?: number;
  /** Reports in one upload: by default 10. */
  batchSize?: number;
  /** The longest wait after a first failure: by default 10 minutes. */
  retry?: Duration;
  /** Asked before a check-in, and before each of its requests. False holds that back. */
  ready?: () => boolean;
}

/**
 * A whole number is an integer and any other a real, but NaN and the infinities are NULL. A boolean is 1 or 0,
 * and a Date is text in the form of ISO 8601. A column that is left out, or undefined, takes its default.
 */
export type Cell = string | number | bigint | boolean | Date | Uint8Array | null | undefined;

/** Cells by the names of their columns. */
export type Row = Readonly<Record<string, Cell>>;

/** The device's record of one window of one query. Its text comes from the server, so show it only as text. */
export interface Entry {
  time: Date;
  query: string;
  /** "pending" is paid for and not yet acknowledged. "repaired" is no query, and marks where the history was lost. */
  status: "refused" | "pending" | "answered" | "not counted" | "repaired";
  /** Why it was refused or not counted, or why its report was empty. That can depend on the rows, so send it nowhere. */
  reason: string;
  sql: string;
  platform: string;
  model: string;
  epsilon: number;
  delta: number;
  /** What remained afterwards of the budget for the query's days. */
  epsilonLeft: number;
}

/** What a call of `runIfDue` did. */
export interface Outcome {
  /** False if nothing was due or allowed. */
  ran: boolean;
  /** Each query that it paid for, refused or tried to send. */
  entries: Entry[];
  /** When to call again. */
  next: Date;
  error?: PawpawError;
}

/**
 * All the tabs or processes that open one store are one device. `append`, `rows`, `forget` and the opt-out
 * take effect in the order of their calls, even if nobody waits for them.
 */
export interface Device {
  /**
   * Records all of the rows or none, as of `time` or now. It resolves to false if the owner has opted out, or a
   * browser will not store them. It rejects a table, column or value that the schema cannot take.
   */
  append<R extends object & { readonly [K in keyof R]: Cell } & { readonly [Symbol.iterator]?: never }>(
    table: string,
    rows: R | readonly R[],
    time?: Date,
  ): Promise<boolean>;
  /** Keeps to the schedule until the device is closed. It never rejects: failures go to `observe` and `onError`. */
  run(observe?: (outcome: Outcome) => void): Promise<void>;
  /** Checks in if that is due, which takes some seconds, and is otherwise cheap. It never rejects. */
  runIfDue(): Promise<Outcome>;
  /** Answers the open queries now. It ignores the schedule, and lets the server time the SQL, so it is for development. */
  checkIn(): Promise<Entry[]>;
  /** The rows that a table holds, in the order of their recording, for showing to their owner. A column that a row left out is undefined. */
  rows(table: string): Promise<{ time: Date; row: Row }[]>;
  /** Every answer and the newest 1,000 refusals, oldest first. */
  history(): Promise<Entry[]>;
  /** What a query over all rows could still take. */
  budgetLeft(): Promise<{ epsilon: number; delta: number }>;
  optedOut(): Promise<boolean>;
  /** While opted out, the device records nothing and makes no connection. Opting out deletes unsent reports. */
  setOptedOut(out: boolean): Promise<void>;
  /** Erases rows, unsent reports, tokens and history. What has been spent stays spent. */
  forget(): Promise<void>;
  /** Stops any check-in, which a later one goes on with, and waits for rows to be stored. A page need not call it. */
  close(): Promise<void>;
}
