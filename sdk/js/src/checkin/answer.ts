import type { Bytes } from "../base/bytes.js";
import { messageOf, PawpawError } from "../base/errors.js";
import { indexOfName } from "../base/names.js";
import { sleep } from "../base/time.js";
import { has, type Spans } from "../budget/span.js";
import type { Settings } from "../device/settings.js";
import { seal } from "../protocol/seal.js";
import { openPlan, type Codec } from "../recipe/codec.js";
import { Sandbox, SqlStopped, type Engine } from "../sandbox/sandbox.js";
import { Ledger, type Draft } from "../store/ledger.js";
import { rowsWithin } from "../store/reader.js";
import type { Vault } from "../store/vault.js";

export const emptyBecause = "the report is empty: ";

/** Bounds how often SQL is started that never finishes, as when it gets the page killed. */
const maxAttempts = 5;

/** Bounds text that comes from the server. */
export const clip = (text: string, n: number): string => text.slice(0, n).replace(/[\ud800-\udbff]$/, "");

/** Returns where the SQL's result has each of a plan's inputs. It reads no rows. */
export async function inputColumns(codec: Codec, box: Sandbox): Promise<number[]> {
  const names = await box.describe(codec.recipe.sql);
  return codec.inputs.map((input) => {
    const i = indexOfName(names, input);
    if (i < 0) throw new Error(`the SQL returns no column "${input}"`);
    return i;
  });
}

/** What came of a draft's SQL. */
interface Finished {
  readonly key: string;
  readonly report?: Bytes;
  /** Why there is no report. */
  readonly reason: string;
  /** The part of its time that it did not need. */
  readonly spare: number;
}

const outOfTime = emptyBecause + new SqlStopped("time").message;

/**
 * The one step that reads rows. It replaces the empty report of each draft whose SQL finishes, and changes nothing else.
 * It serves only the round that is open when it starts, and starts no write during `hush`.
 */
export async function answer(settings: Settings, vault: Vault, now: () => number, engine: Engine, hush: Spans): Promise<void> {
  const ledger = new Ledger(vault);
  const { drafts } = await ledger.state();
  const progress = new Progress(ledger, now, hush, drafts);
  const box = new Sandbox(engine, settings.exposed, settings.limits);
  let window = "";
  let damage: PawpawError | undefined;

  const run = async (draft: Draft, time: number): Promise<Finished> => {
    const { key } = draft;
    await progress.start(draft);
    const [stored] = (await ledger.read(`plan/${key}`)).records;
    // The round has been closed or called off.
    if (!stored) return { key, reason: draft.reason, spare: 0 };
    // Queries over one window share one copy of its rows.
    if (window !== JSON.stringify(draft.reach.rows)) box.use(rowsWithin(draft.reach.rows, vault, settings, now));
    window = JSON.stringify(draft.reach.rows);
    const finished = await evaluate(draft, time, stored, box).catch((error: unknown): Finished => {
      // A store that is busy or gone says nothing against the SQL, which can be tried again.
      if (error instanceof PawpawError && error.kind !== "failed" && error.kind !== "damaged") throw error;
      if (error instanceof PawpawError && error.kind === "damaged") damage = error;
      return { key, reason: clip(emptyBecause + messageOf(error), 300), spare: 0 };
    });
    progress.unsaved.push(finished);
    return finished;
  };

  // Within a level, a draft that has had its turn goes last.
  const waiting = drafts.filter((d) => !d.done && d.attempts < maxAttempts).sort((a, b) => a.level - b.level || a.attempts - b.attempts);
  try {
    for (const level of new Set(waiting.map((d) => d.level))) {
      const slow: Draft[] = [];
      let spare = 0;
      for (const draft of waiting.filter((d) => d.level === level)) {
        const finished = await run(draft, draft.allowance);
        if (finished.reason === outOfTime) slow.push(draft);
        spare += finished.spare;
      }
      // One pause of the browser's can outlast a small allowance. A level's queries are charged for the same days, so they may share their time.
      const time = Math.min(spare / slow.length, settings.limits.time);
      for (const draft of slow) if (time >= draft.allowance) await run(draft, time);
    }
  } finally {
    box.close();
    await progress.save();
  }
  if (damage) throw damage;
}

/** Stores reports some at a time, because a write takes longer than most SQL does. */
class Progress {
  unsaved: Finished[] = [];
  /** After an interruption each start is stored, so that SQL which gets the page killed takes no other with it. */
  private readonly wary: boolean;
  private level: number | undefined;
  /** When to write next, by performance.now. */
  private due = 0;

  constructor(
    private readonly ledger: Ledger,
    private readonly now: () => number,
    private readonly hush: Spans,
    drafts: readonly Draft[],
  ) {
    this.wary = drafts.some((d) => d.attempts > 0);
  }

  async start(draft: Draft): Promise<void> {
    // SQL of a higher level reads more days, so it must have no say in whether the reports before it are stored.
    if (this.wary || draft.level !== this.level || (performance.now() > this.due && !has(this.hush, this.now()))) await this.save(draft);
    this.level = draft.level;
  }

  async save(starting?: Draft): Promise<void> {
    for (const span of this.hush) if (has([span], this.now())) await sleep(span.end - this.now(), new AbortController().signal);
    const began = performance.now();
    await this.ledger.change(({ drafts }, records) => {
      for (const { key, reason, report } of this.unsaved) {
        // Once the round is closed there is no draft, and the report may have been sent.
        const draft = drafts.find((d) => d.key === key && d.reason !== "");
        if (!draft) continue;
        [draft.done, draft.reason] = [true, reason];
        if (report) records.set(`report/${key}`, report);
      }
      const next = drafts.find((d) => d.key === starting?.key && !d.done);
      if (next && next.attempts++ > 0) next.reason = `${emptyBecause}the app stopped ${next.attempts} times before it had run the SQL`;
    });
    this.unsaved = [];
    // So writing takes a third of the time, however slow the disk is.
    this.due = performance.now() + 2 * (performance.now() - began);
  }
}

/** The plan and the key were verified together, and have been kept since where only the device can write. */
async function evaluate(draft: Draft, time: number, stored: Bytes, box: Sandbox): Promise<Finished> {
  const codec = openPlan(stored.slice(draft.publicKeySize));
  const options = { now: draft.now, time, sink: () => codec.newEncoder() };
  const { deadline, sink } = await box.run(codec.recipe.sql, await inputColumns(codec, box), options);
  const payload = sink.payload(deadline);
  const spare = Math.max(0, deadline - performance.now());
  return { key: draft.key, report: await seal(draft.suite, stored.slice(0, draft.publicKeySize), codec.id, payload), reason: "", spare };
}
