import type { Entry } from "../api.js";
import { equal, randomBytes, toHex, type Bytes } from "../base/bytes.js";
import type { Charge } from "../budget/account.js";
import type { Calendar, Reach } from "../budget/calendar.js";
import type { BudgetClock } from "../budget/clock.js";
import type { Timetable } from "../schedule/schedule.js";
import type { Changes } from "./shelf.js";
import { decode, encode, retry, type Vault } from "./vault.js";

/** The record "state". It is small, because each page reads it. Every change of the ledger replaces it. Bytes are in hexadecimal. */
export interface State {
  /** Fixes how this device's sampleRate coins fall. */
  readonly secret: string;
  /** The name under which it draws tokens with a shared credential. */
  installation: string;
  /** Names the open round. It grows with each, and whenever the owner empties the outbox, which calls off a round that is being chosen. */
  rounds: number;
  /** Set by a repair, until no row is left that the lost ledger may have answered from. */
  lost: boolean;
  clock: BudgetClock;
  calendar: Calendar;
  timetable: Timetable;
  /** The publisher and number of the newest statement, and when the mirror was last asked. */
  endorsed: { publisher?: string; number: number; looked?: number };
  tokens: StoredToken[];
  batches: Batch[];
  /** The reports of the open round. */
  drafts: Draft[];
}

export interface StoredToken {
  readonly day: number;
  readonly nonce: string;
  readonly authenticator: string;
}

/** One upload. Each report's bytes are in the record "report/KEY". */
export interface Batch {
  readonly id: string;
  reports: { readonly key: string; readonly run: string; readonly size: number }[];
  token?: StoredToken;
  failures: number;
  /** How its last upload failed, unless that may pass. */
  fault?: "refused" | "too large";
  /** When to send it again. */
  retry: number;
}

/** A report that can still be replaced. The record "plan/KEY" has the enclave's verified key, and then the plan. */
export interface Draft {
  readonly key: string;
  readonly suite: number;
  readonly publicKeySize: number;
  readonly reach: Reach;
  /** The time that its SQL has, and its 'now'. A running clock would let it time the SQL before it. */
  readonly allowance: number;
  readonly now: number;
  /** None is started until those of lower levels are over. */
  readonly level: number;
  attempts: number;
  done: boolean;
  /** Why the report is empty, if it is. */
  reason: string;
}

/** The record "book", which grows with each answer. */
export interface Book {
  entries: Line[];
  charges: Charge[];
}

export interface Line extends Omit<Entry, "time" | "status"> {
  /** The same for every plan of one query and window. */
  readonly key: string;
  time: number;
  /** Empty once the owner has erased it. */
  status: Entry["status"] | "";
  /** Its run is never to be answered again. */
  final: boolean;
  /** When it was paid for, by the budget's clock. */
  spent?: number;
}

export const blankLine = { time: 0, query: "", status: "", reason: "", sql: "", platform: "", model: "", epsilonLeft: 0 } as const;

export const newName = (): string => toHex(randomBytes(16));

export const newState = (): State => ({
  secret: newName(),
  installation: newName(),
  rounds: 0,
  lost: false,
  clock: { now: 0 },
  calendar: [],
  timetable: { due: 0, failures: 0, runs: [], open: false },
  endorsed: { number: 0 },
  tokens: [],
  batches: [],
  drafts: [],
});

/** The records that a state names. */
export const recordsOf = (s: State): string[] => [
  ...s.batches.flatMap((b) => b.reports.map((r) => `report/${r.key}`)),
  ...s.drafts.map((d) => `plan/${d.key}`),
];

/** What the device has answered and refused, and what it has yet to send. */
export class Ledger {
  constructor(private readonly vault: Vault) {}

  /** Returns the state, and some other records as of the same moment. One that is absent is undefined. */
  async read(...names: string[]): Promise<{ state: State; records: (Bytes | undefined)[] }> {
    const [state, ...others] = await this.vault.shelf.read(["state", ...names]);
    const records: (Bytes | undefined)[] = [];
    for (const [i, name] of names.entries()) records.push(others[i] && (await this.vault.open(name, others[i])));
    return { state: decode(await this.vault.open("state", state)) as State, records };
  }

  async state(): Promise<State> {
    return (await this.read()).state;
  }

  async whole(): Promise<{ state: State; book: Book }> {
    const { state, records } = await this.read("book");
    return { state, book: decode(records[0] ?? (await this.vault.open("book", undefined))) as Book };
  }

  /**
   * Changes the state, and any records that `change` sets, all at once. It calls `change` again if another
   * tab or process got there first. Records that the state no longer names are deleted.
   */
  change(change: (state: State, records: Changes) => void): Promise<State> {
    return this.commit(false, (state, _, records) => change(state, records));
  }

  changeBook(change: (state: State, book: Book, records: Changes) => void): Promise<State> {
    return this.commit(true, change);
  }

  private commit(withBook: boolean, change: (state: State, book: Book, records: Changes) => void): Promise<State> {
    return retry(async () => {
      const [was, sealedBook] = await this.vault.shelf.read(withBook ? ["state", "book"] : ["state"]);
      const before = await this.vault.open("state", was);
      const bookBefore = withBook ? await this.vault.open("book", sealedBook) : encode({});
      const [state, book] = [decode(before) as State, decode(bookBefore) as Book];
      const [named, records] = [new Set(recordsOf(state)), new Map<string, Bytes | undefined>()];
      change(state, book, records);
      const bookAfter = encode(book);
      if (!equal(bookBefore, bookAfter)) records.set("book", bookAfter);
      for (const name of recordsOf(state)) named.delete(name);
      for (const name of named) records.set(name, undefined);
      const after = encode(state);
      if (records.size === 0 && equal(before, after)) return state;
      return (await this.vault.swap("state", was, records.set("state", after))) ? state : undefined;
    });
  }

  /** Makes the stored reports the only bytes that the device will ever send for their runs. It leaves a later round alone. */
  closeRound(round: number): Promise<State> {
    return this.changeBook((state, book) => {
      if (state.rounds === round) endRound(state, book);
    });
  }

  /** Deletes the outbox. What was spent stays spent. */
  withdraw(): Promise<State> {
    return this.changeBook((state, book) => {
      endRound(state, book);
      state.batches = [];
      state.rounds++;
      for (const line of book.entries.filter((e) => e.status === "pending")) {
        line.status = "not counted";
        line.reason = "the owner opted out before the report was acknowledged";
      }
    });
  }

  /** Of each answer it keeps a hash and what it spent, so that erasing resets no budget. */
  erase(): Promise<State> {
    return this.changeBook((state, book) => {
      endRound(state, book);
      Object.assign(state, { batches: [], tokens: [], installation: newName(), rounds: state.rounds + 1 } satisfies Partial<State>);
      book.entries = book.entries.filter((e) => e.final).map((e) => ({ ...e, ...blankLine }));
    });
  }

  /** Returns the history, or the entries that have some keys. */
  async entries(keys?: ReadonlySet<string>): Promise<Entry[]> {
    const { state, book } = await this.whole();
    endRound(state, book);
    return book.entries.flatMap(({ key, time, status, query, reason, sql, platform, model, epsilon, delta, epsilonLeft }) => {
      if (status === "" || (keys && !keys.has(key))) return [];
      const cost = status === "repaired" ? { epsilon: 0, delta: 0 } : { epsilon, delta };
      return [{ time: new Date(time), query, status, reason, sql, platform, model, ...cost, epsilonLeft }];
    });
  }
}

function endRound(state: State, book: Book): void {
  const reasons = new Map(state.drafts.map((d) => [d.key, d.reason]));
  for (const line of book.entries) line.reason = reasons.get(line.key) ?? line.reason;
  state.drafts = [];
  delete state.timetable.round;
}

/** Returns how long a batch has yet to wait. A wait that no back-off gives means that the clock has gone back. */
export const retryIn = (b: Batch, now: number, minPeriod: number): number => (b.retry - now > minPeriod ? 0 : Math.max(0, b.retry - now));
