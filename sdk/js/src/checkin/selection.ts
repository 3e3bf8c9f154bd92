import { hmac } from "@noble/hashes/hmac.js";
import { sha256 } from "@noble/hashes/sha2.js";

import { fromHex, toHex, toUtf8, type Bytes } from "../base/bytes.js";
import { messageOf } from "../base/errors.js";
import { maxRetention } from "../base/time.js";
import { Account, charged, everything, peak } from "../budget/account.js";
import { reach, type Reach } from "../budget/calendar.js";
import { costOf, promised } from "../budget/cost.js";
import type { Run } from "../gen/pawpaw/device/v1/device_pb.js";
import { reportSize } from "../protocol/seal.js";
import { openPlan, type Codec } from "../recipe/codec.js";
import { unmet } from "../recipe/eligibility.js";
import { Sandbox, type Engine } from "../sandbox/sandbox.js";
import { blankLine, type Book, type Line } from "../store/ledger.js";
import { maxParts, planParts } from "../protocol/protobuf.js";
import { clip, inputColumns } from "./answer.js";
import { checkBudget, checkTerms } from "./guardrails.js";
import { bytesOf } from "./outbox.js";
import type { Step } from "./step.js";

/** The least time for SQL that is worth a query's budget. */
export const leastAllowance = 10;

const maxOutboxBytes = 16 << 20;
const maxRefusals = 1000;
const noRoom = "it does not fit in the day's quota of bytes or CPU time";

/** A run that the device has verified, and will answer. */
export interface Task {
  readonly line: Line;
  readonly plan: Bytes;
  readonly codec: Codec;
  readonly reach: Reach;
  readonly publicKey: Bytes;
  readonly size: number;
}

/** Returns the runs to answer, and records why it refuses the others. It never sees a row. */
export async function select(step: Step, engine: Engine, runs: readonly Run[], book: Book): Promise<Task[]> {
  const started = performance.now();
  const enough = started + Math.min(step.quota.cpu, step.ends - started) / 2;
  const selection = new Selection(step, engine, book);
  const settled = new Set(book.entries.filter((e) => e.final).map((e) => e.key));
  const [tasks, refusals] = [new Array<Task>(), new Map<string, Line>()];
  try {
    for (const run of runs) {
      if (performance.now() > step.ends) throw new Error("checking the queries ran out of time");
      // A slow device answers some of the queries well, and leaves the rest to its next check-in.
      if (tasks.length > 0 && performance.now() > enough) selection.places = 0;
      const plan = new Uint8Array(run.plan);
      const opened = selection.open(plan);
      const line = describe(plan, typeof opened === "string" ? undefined : opened.codec, selection.now);
      if (settled.has(line.key)) continue;
      step.touched.add(line.key);
      let days = selection.account.retained;
      try {
        if (typeof opened === "string") throw new Error(opened);
        const reach = selection.reachOf(opened.codec);
        days = reach.days;
        line.final = step.state.lost && (days.length === 0 || peak(selection.account.charges, days).epsilon >= everything);
        if (line.final) throw new Error("it may have been answered before the store was repaired");
        tasks.push({ line, plan, reach, codec: opened.codec, ...(await selection.admit(line, opened, reach, run)) });
        settled.add(line.key);
        refusals.delete(line.key);
      } catch (error) {
        line.status = "refused";
        line.reason = clip(messageOf(error), 300);
        refusals.set(line.key, line);
        if (line.final) settled.add(line.key);
      }
      line.epsilonLeft = selection.account.left(days).epsilon;
    }
  } finally {
    selection.close();
    step.used.cpu += performance.now() - started;
  }
  await step.ledger.changeBook((s, stored) => {
    for (const line of stored.entries) if (line.final) refusals.delete(line.key);
    const entries = [...stored.entries.filter((e) => !refusals.has(e.key)), ...refusals.values()];
    // A server that lists endless runs must not fill the disk. Pushing out a final refusal gains it no more than hiding that run would have.
    const oldest = (final: boolean) => entries.filter((e) => e.spent === undefined && e.final === final).slice(0, -maxRefusals);
    const dropped = new Set([...oldest(false), ...oldest(true)]);
    stored.entries = entries.filter((e) => !dropped.has(e));
    // One list can leave a run out, so a repaired ledger goes on looking for as long as a row is kept.
    s.lost &&= s.clock.now < maxRetention;
  });
  return tasks;
}

/** Starts a run's entry. There is no codec if the plan cannot be read. */
function describe(plan: Bytes, codec: Codec | undefined, time: number): Line {
  if (!codec) return { ...blankLine, key: toHex(sha256(plan)), time, epsilon: 0, delta: 0, final: false };
  const { recipe, model, epsilon, delta } = codec;
  // A second plan for the same query and window does not earn a second report.
  const key = toHex(sha256(toUtf8(`pawpaw/v1 ledger key ${toHex(recipe.queryId)} ${String(recipe.window?.start ?? 0)}`)));
  return { ...blankLine, key, time, query: clip(recipe.name, 60), model, epsilon, delta, final: false };
}

class Selection {
  readonly now: number;
  readonly account: Account;
  private readonly attributes: Map<string, readonly string[]>;
  /** How many more bytes of reports, queries and parts of plans fit. */
  private room: number;
  places: number;
  private parts = maxParts;
  /** The size of the smallest report that could not be uploaded, and is still waiting. */
  private readonly tooLarge: number;
  /** Empty tables, for compiling SQL. */
  private readonly whole: Sandbox;
  private readonly exposed: Sandbox;

  constructor(
    private readonly step: Step,
    engine: Engine,
    book: Book,
  ) {
    const { settings, state } = step;
    this.now = step.now();
    this.account = new Account(settings, state, book, this.now);
    const answered = new Set(book.entries.filter((e) => e.spent !== undefined && e.query !== "").map((e) => e.query));
    this.attributes = new Map(settings.attributes).set("answered", [...answered]);
    // A batch that has been refused takes none of the day's bytes from the others.
    const total = (batches: typeof state.batches) => batches.reduce((n, b) => n + bytesOf(b), 0);
    this.room = Math.min(step.bytesLeft() - total(state.batches.filter((b) => !b.fault)), maxOutboxBytes - total(state.batches));
    this.tooLarge = Math.min(...state.batches.filter((b) => b.fault === "too large" && b.reports.length === 1).map(bytesOf));
    this.places = Math.floor((step.quota.cpu - step.used.cpu) / Math.min(leastAllowance, settings.limits.time));
    this.whole = new Sandbox(engine, settings.tables, settings.limits);
    this.exposed = new Sandbox(engine, settings.exposed, settings.limits);
  }

  close(): void {
    this.whole.close();
    this.exposed.close();
  }

  /** Reads a plan, unless it would take too much memory beside those already chosen. Otherwise it returns why not. */
  open(plan: Bytes): { codec: Codec; parts: number } | string {
    try {
      const parts = planParts(plan, this.parts);
      return parts > this.parts ? "the plan is malformed, or too large for this check-in" : { codec: openPlan(plan), parts };
    } catch (error) {
      return messageOf(error);
    }
  }

  reachOf({ recipe: { window } }: Codec): Reach {
    const span = window && { start: Number(window.start), end: Number(window.end) };
    return reach(this.step.state.calendar, span, this.now, this.step.settings.longestRetention);
  }

  /** Verifies a run and charges the account for it, or throws why the device refuses it. */
  async admit(line: Line, { codec, parts }: { codec: Codec; parts: number }, { days, leapt }: Reach, run: Run) {
    const { terms, settings } = this.step;
    if (this.places <= 0) throw new Error(noRoom);
    const { platform, publicKey } = await terms.verify(codec.id, run.keys).catch((error: unknown) => {
      throw new Error(`the enclave is not trusted: ${messageOf(error)}`);
    });
    checkTerms(settings, codec, platform);
    const attribute = unmet(codec.recipe, this.attributes);
    if (attribute !== undefined) throw new Error(`the device is not eligible by its ${clip(attribute, 60)}`);
    if (!(this.coin(line.key) < codec.recipe.sampleRate)) throw new Error("the device is not in the query's sample");
    const size = reportSize(codec.payloadSize, terms.suite);
    if (size > this.room) throw new Error(noRoom);
    if (size >= this.tooLarge)
      throw new Error(`its report has ${size} bytes, and the server or a proxy has refused one of ${this.tooLarge}`);
    checkBudget(this.account, codec, days);
    if (leapt) throw new Error("the device's clock has leapt ahead, so the query's rows count as expired");
    await this.compile(codec);

    this.account.today.push(promised(codec));
    this.account.period.push(promised(codec));
    this.account.charges = charged(this.account.charges, days, costOf(codec));
    this.attributes.set("answered", [...(this.attributes.get("answered") ?? []), codec.recipe.name]);
    this.room -= size;
    this.parts -= parts;
    this.places--;
    line.platform = platform;
    line.sql = clip(codec.recipe.sql, 4000);
    return { publicKey, size };
  }

  /** Refuses SQL that could only give an empty report. A later version of the app may be able to answer it. */
  private async compile(codec: Codec): Promise<void> {
    const faultIn = (box: Sandbox) => inputColumns(codec, box).then(() => undefined, messageOf);
    const fault = await faultIn(this.exposed);
    if (fault === undefined) return;
    const barred = (await faultIn(this.whole)) === undefined;
    throw new Error(`${barred ? "it reads a barred column" : "its SQL does not compile against the app's tables"} (${fault})`);
  }

  /** Returns a number in [0, 1) that is fixed for this device and run, so that being asked again does not raise the sample rate. */
  private coin(key: string): number {
    const mac = hmac(sha256, fromHex(this.step.state.secret), fromHex(key));
    return Number(new DataView(mac.buffer, mac.byteOffset).getBigUint64(0) >> 11n) / 2 ** 53;
  }
}
