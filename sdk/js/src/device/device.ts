import type { Config, Device, Entry, Outcome, Row } from "../api.js";
import { asPawpawError, kindOf, PawpawError } from "../base/errors.js";
import { deadline, hour, minute, sleep } from "../base/time.js";
import type { Job } from "../checkin/job.js";
import { backOff } from "../schedule/schedule.js";
import { Account } from "../budget/account.js";
import type { Platform } from "../platform/platform.js";
import { Ledger } from "../store/ledger.js";
import { NoteWriter } from "../store/notes.js";
import { openVault, repairStore } from "../store/open.js";
import { rowsWithin } from "../store/reader.js";
import { Rows } from "../store/rows.js";
import { encode } from "../store/vault.js";
import { hurry, nextStep, runErrand, type Site } from "./errand.js";
import { toNote, toRow } from "./row.js";
import { checkConfig, findTable, type Settings } from "./settings.js";

type OpenStore = Site & { readonly writer: NoteWriter };

/** Gives every failure the SDK's type. */
async function contain<T>(work: () => Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (error) {
    throw asPawpawError(error);
  }
}

export function openOn(platform: Platform, config: Config): Promise<Device> {
  return contain(async () => {
    const device = new LocalDevice(platform, checkConfig(config, platform.locate), { ...config, key: config.key?.slice() });
    await device.start();
    return device;
  });
}

export function repairOn(platform: Platform, config: Config): Promise<void> {
  return contain(async () => {
    const shelf = await platform.openShelf(checkConfig(config, platform.locate).store);
    await repairStore(shelf, config.key, (config.now ?? Date.now)()).finally(() => shelf.close());
  });
}

class LocalDevice implements Device {
  readonly #platform: Platform;
  readonly #settings: Settings;
  readonly #config: Config;
  readonly #life = new AbortController();
  readonly #now = () => Math.floor((this.#config.now ?? Date.now)());
  /** The calls under way, which close waits for. */
  readonly #calls = new Set<Promise<unknown>>();
  #store: OpenStore | undefined;
  #opening: Promise<OpenStore> | undefined;
  /** When the rows were last tidied, and about how much has been appended since. */
  #tidied = -Infinity;
  #untidy = 0;
  #tidying: Promise<void> = Promise.resolve();

  constructor(platform: Platform, settings: Settings, config: Config) {
    this.#platform = platform;
    this.#settings = settings;
    this.#config = config;
  }

  async start(): Promise<void> {
    await this.#use(() => Promise.resolve()).catch((error: unknown) => {
      // A key that the app gave is the app's to put right.
      if (kindOf(error) === "wrong key") throw error;
      this.#forgive(error);
    });
  }

  async #open(): Promise<OpenStore> {
    const [platform, settings, config] = [this.#platform, this.#settings, this.#config];
    const shelf = await platform.openShelf(settings.store);
    const vault = await openVault(shelf, config.key).catch((error: unknown) => {
      shelf.close();
      throw error;
    });
    const [ledger, rows] = [new Ledger(vault), new Rows(vault, settings, this.#now)];
    const writer = new NoteWriter(vault);
    await writer.prepare();
    return (this.#store = { platform, settings, config, vault, ledger, rows, writer, now: this.#now, alive: this.#life.signal });
  }

  /** Does some work on the store, starting at once if that is open. It tries again if the store may have been cleared or replaced, or after mending it. */
  #use<T>(work: (store: OpenStore) => Promise<T>): Promise<T> {
    const attempt = async (last: boolean): Promise<T> => {
      let store = this.#store;
      try {
        store ??= await (this.#opening ??= this.#open().finally(() => (this.#opening = undefined)));
        return await work(store);
      } catch (error) {
        const kind = kindOf(error);
        const mend = this.#platform.forgiving && (kind === "damaged" || (kind === "wrong key" && !this.#config.key));
        if (last || !(mend || (store && (kind === "no storage" || kind === "damaged")))) throw asPawpawError(error);
        if (store && store === this.#store) {
          store.vault.shelf.close();
          this.#store = undefined;
        }
        if (mend) await repairOn(this.#platform, this.#config);
        return attempt(true);
      }
    };
    if (this.#life.signal.aborted) return Promise.reject(new PawpawError("closed", "the device is closed"));
    const call = attempt(false).finally(() => this.#calls.delete(call));
    this.#calls.add(call);
    return call;
  }

  #tell(error: unknown): void {
    try {
      if (kindOf(error) !== "closed") this.#config.onError?.(asPawpawError(error));
    } catch {
      // The app's own fault must not stop the device.
    }
  }

  /** Throws the error, unless it is a browser's storage that has failed. */
  #forgive(error: unknown): void {
    if (!this.#platform.forgiving || ["failed", "closed"].includes(kindOf(error))) throw error;
    this.#tell(error);
  }

  async #useOr<T>(otherwise: T, work: (store: OpenStore) => Promise<T>): Promise<T> {
    try {
      return await this.#use(work);
    } catch (error) {
      this.#forgive(error);
      return otherwise;
    }
  }

  /** It never fails, since what it would have filed stays stored. */
  async #tidyIfDue(confirmed = false): Promise<void> {
    if (!confirmed && this.#untidy < 128 << 10 && Math.abs(this.#now() - this.#tidied) < hour) return;
    [this.#tidied, this.#untidy] = [this.#now(), 0];
    this.#tidying = this.#tidying.then(() => this.#use(({ rows }) => rows.tidy(confirmed))).catch((error: unknown) => this.#tell(error));
    await this.#tidying;
  }

  append(table: string, rows: object, time?: Date): Promise<boolean> {
    return contain(async () => {
      const note = encode(toNote(findTable(this.#settings.tables, table), rows, time, this.#now()));
      if (!(await this.#useOr(false, ({ writer }) => writer.add(note)))) return false;
      // A note takes longer to read than its size suggests.
      this.#untidy += note.length + 512;
      await this.#tidyIfDue();
      return true;
    });
  }

  /** Has the steps taken, and notes in the outcome what they did. */
  async #take(store: OpenStore, steps: Job["steps"], outcome: Pick<Outcome, "ran" | "entries">): Promise<void> {
    const report = await runErrand(store, steps);
    // This takes longer with more rows, so it comes after all that the server can time.
    await this.#tidyIfDue(report?.confirmed);
    if (!report) return;
    outcome.ran = true;
    outcome.entries.push(...(await store.ledger.entries(new Set(report.touched))));
    if (report.failure) throw new PawpawError(report.failure.kind, report.failure.message);
  }

  async checkIn(): Promise<Entry[]> {
    const outcome = { ran: false, entries: [] };
    await this.#useOr(undefined, (store) => this.#take(store, "all", outcome));
    return outcome.entries;
  }

  async runIfDue(): Promise<Outcome> {
    const outcome: Outcome = { ran: false, entries: [], next: new Date(0) };
    const note = (error: unknown) => void (outcome.error ??= asPawpawError(error));
    await this.#use((store) => this.#take(store, "due", outcome)).catch(note);
    const next = (await this.#use(nextStep).catch(note)) ?? 0;
    // A failure that could not be stored, as when the worker did not load, leaves its step due.
    outcome.next = new Date(outcome.error && next <= this.#now() ? this.#now() + backOff(this.#settings, 0) : next);
    return outcome;
  }

  async run(observe?: (outcome: Outcome) => void): Promise<void> {
    const alive = this.#life.signal;
    let nap: AbortController | undefined;
    this.#platform.whenOnline?.(
      () =>
        void this.#use(hurry).then(
          () => nap?.abort(),
          (error: unknown) => this.#tell(error),
        ),
      alive,
    );
    while (!alive.aborted) {
      // Timers stop while a device sleeps, and its clock can jump, so look again now and then.
      nap = deadline(15 * minute, alive);
      const outcome = await this.runIfDue();
      if (outcome.error) this.#tell(outcome.error);
      try {
        if ((outcome.ran || outcome.error) && outcome.error?.kind !== "closed") observe?.(outcome);
      } catch (error) {
        this.#tell(error);
      }
      // Waiting does not cure damage.
      if (outcome.error?.kind !== "damaged") await sleep(Math.max(outcome.next.getTime() - this.#now(), 10), nap.signal);
      nap.abort();
      if (outcome.error?.kind === "damaged") return;
    }
  }

  rows(name: string): Promise<{ time: Date; row: Row }[]> {
    return this.#useOr([], async ({ vault, writer, settings, now }) => {
      const table = findTable(settings.tables, name);
      await writer.inTurn(() => Promise.resolve());
      const pages = [];
      for await (const page of rowsWithin([{ start: -Infinity, end: Infinity }], vault, settings, now)(table)) pages.push(page.rows);
      return pages.flat().map(({ at, values }) => ({ time: new Date(at), row: toRow(table, values) }));
    });
  }

  history(): Promise<Entry[]> {
    return this.#useOr([], ({ ledger }) => ledger.entries());
  }

  budgetLeft(): Promise<{ epsilon: number; delta: number }> {
    return this.#useOr({ epsilon: 0, delta: 0 }, async ({ ledger }) => {
      const { state, book } = await ledger.whole();
      const account = new Account(this.#settings, state, book, this.#now());
      return account.left(account.retained);
    });
  }

  optedOut(): Promise<boolean> {
    return this.#useOr(false, ({ vault, writer }) => writer.inTurn(() => vault.shelf.optedOut()));
  }

  setOptedOut(out: boolean): Promise<void> {
    return this.#use(async ({ vault, writer, ledger }) => {
      if (typeof out !== "boolean") throw new Error("setOptedOut takes true or false");
      // The choice is stored first, so that a check-in under way stops at its next request.
      await writer.inTurn(() => vault.shelf.setOptedOut(out));
      if (out) await ledger.withdraw();
    });
  }

  forget(): Promise<void> {
    return this.#use(async ({ rows, writer, ledger }) => {
      await writer.inTurn(() => rows.erase());
      await ledger.erase();
    });
  }

  async close(): Promise<void> {
    this.#life.abort();
    await Promise.allSettled(this.#calls);
    this.#store?.vault.shelf.close();
  }
}
