import { messageOf, PawpawError } from "../base/errors.js";
import { longestTimer } from "../base/time.js";
import { skewOf } from "../budget/calendar.js";
import type { Settings } from "../device/settings.js";
import type { Route } from "../protocol/route.js";
import { Terms } from "../protocol/terms.js";
import { dayOf } from "../protocol/text.js";
import type { Usage } from "../schedule/schedule.js";
import { Ledger, type State } from "../store/ledger.js";
import { Connection } from "../wire/connection.js";
import type { Line } from "../wire/line.js";
import type { Workshop } from "./work.js";

export const notReady = "the check-in stopped because the app is no longer ready";

/** Says what was being done. A fault of the store stays as it is. */
export const during = (what: string, error: unknown): Error =>
  error instanceof PawpawError ? error : new Error(`${what}: ${messageOf(error)}`, { cause: error });

/** What paying and sending have in common: the ledger, the terms, the network and their limits. Neither sees a row. */
export class Step {
  readonly settings: Settings;
  readonly now: () => number;
  readonly scheduled: boolean;
  readonly quota: Usage;
  readonly used: Usage = { cpu: 0, bytes: 0 };
  /** When the step's time is up, by performance.now. */
  readonly ends: number;
  readonly signal: AbortSignal;
  readonly touched = new Set<string>();
  /** What the app shipped with, and what the device goes by now. */
  readonly shipped: Terms;
  terms: Terms;
  /** The number below which no statement is taken. */
  oldest = 0;
  /** The server's time, once it has given its list. */
  serverNow: number | undefined;
  /** The number of the round that it has opened, whose usage it has charged. */
  round: number | undefined;
  failed = false;
  private uploads: { route: Route; connection: Connection } | undefined;

  private constructor(
    readonly shop: Workshop,
    readonly ledger: Ledger,
    public state: State,
    quota: Usage | undefined,
  ) {
    this.settings = shop.job.settings;
    this.now = shop.now;
    this.scheduled = quota !== undefined;
    this.quota = quota ?? { cpu: Infinity, bytes: Infinity };
    this.ends = performance.now() + this.settings.runLimit;
    this.signal = AbortSignal.timeout(Math.min(this.settings.runLimit, longestTimer));
    this.terms = this.shipped = Terms.shipped(this.settings.server, shop.now);
  }

  /** With no quota, the app has asked for a check-in now. */
  static async start(shop: Workshop, quota: Usage | undefined): Promise<Step> {
    const ledger = new Ledger(shop.vault);
    const { state, records } = await ledger.read("statement");
    const step = new Step(shop, ledger, state, quota);
    const pins = step.settings.server.publisher;
    if (!pins) return step;
    step.oldest = Math.max(pins.minNumber ?? 0, state.endorsed.publisher === pins.key ? state.endorsed.number : 0);
    try {
      const stored = records[0] && step.shipped.under(records[0]);
      if (stored && stored.number >= step.oldest) step.terms = stored;
    } catch {
      // One that the app's pins do not accept, as after an update of the app, counts as none.
    }
    return step;
  }

  get reached(): boolean {
    return this.serverNow !== undefined;
  }

  /** By the server's clock. */
  today(): number {
    return dayOf(this.serverNow ?? this.now() - skewOf(this.state.calendar));
  }

  bytesLeft(): number {
    return this.quota.bytes - this.used.bytes;
  }

  readonly count = (bytes: number): void => {
    this.used.bytes += bytes;
  };

  /** Is asked before each call. */
  async mayContinue(): Promise<void> {
    await this.checkConsent();
    if (this.scheduled && (await this.shop.ask("ready")) === false) throw new Error(notReady);
  }

  private async checkConsent(): Promise<void> {
    if (await this.shop.vault.shelf.optedOut()) throw new Error("the check-in stopped because the owner opted out");
  }

  /** Throws if the ledger has a later statement than some terms, whose keys and addresses the fleet may have left. */
  checkNewest({ endorsed }: State, terms = this.terms): void {
    const pins = this.settings.server.publisher;
    if (pins && endorsed.publisher === pins.key && endorsed.number > terms.number) {
      throw new Error("another tab or process has a newer statement");
    }
  }

  /** One call can make many requests, as when it tries another address, so each of them heeds an opt-out. */
  private connect(route: Route): Connection {
    const line = this.shop.line();
    const send: Line["send"] = (request) => this.checkConsent().then(() => line.send(request));
    return new Connection(route, { send, close: () => line.close() }, this.signal, this.count);
  }

  /** Makes some calls on a connection that carries nothing else. */
  async alone<T>(what: string, calls: (connection: Connection) => Promise<T>): Promise<T> {
    await this.mayContinue();
    const route = this.terms.route();
    const connection = this.connect(route);
    try {
      return await calls(connection);
    } catch (error) {
      throw during(`${what} at ${route.toString()}`, error);
    } finally {
      connection.close();
    }
  }

  /** Returns the connection for uploads, which follows the route when a statement or a new day changes that. */
  forUploads(): Connection {
    const route = this.terms.route();
    if (!this.uploads?.route.equals(route)) {
      this.hangUp();
      this.uploads = { route, connection: this.connect(route) };
    }
    return this.uploads.connection;
  }

  hangUp(): void {
    this.uploads?.connection.close();
    this.uploads = undefined;
  }
}
