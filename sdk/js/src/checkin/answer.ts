import type { Bytes } from "../base/bytes.js";
import { messageOf, PawpawError } from "../base/errors.js";
import { indexOfName } from "../base/names.js";
import type { Settings } from "../device/settings.js";
import { seal } from "../protocol/seal.js";
import { openPlan, type Codec } from "../recipe/codec.js";
import { Sandbox, type Engine } from "../sandbox/sandbox.js";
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

/** Within a level, a draft that has had its turn goes last. */
const nextOf = (drafts: readonly Draft[]) =>
  drafts.filter((d) => !d.done && d.attempts < maxAttempts).sort((a, b) => a.level - b.level || a.attempts - b.attempts)[0];

/** The one step that reads rows. It replaces the empty report of each draft whose SQL finishes, and changes nothing else. */
export async function answer(settings: Settings, vault: Vault, now: () => number, engine: Engine): Promise<void> {
  const ledger = new Ledger(vault);
  const box = new Sandbox(engine, settings.exposed, settings.limits);
  let window = "";
  let finished: { key: string; report?: Bytes; reason: string } | undefined;
  let damage: PawpawError | undefined;
  for (;;) {
    let draft = undefined as Draft | undefined;
    // Each start is stored with the report before it, so that SQL which gets the page killed takes no other with it.
    await ledger.change(({ drafts }, records) => {
      // Once the round is closed there is no draft, and the report may have been sent.
      const last = drafts.find((d) => d.key === finished?.key && !d.done);
      if (last && finished) {
        [last.done, last.reason] = [true, finished.reason];
        if (finished.report) records.set(`report/${last.key}`, finished.report);
      }
      draft = nextOf(drafts);
      if (draft && draft.attempts++ > 0) draft.reason = `${emptyBecause}the app stopped ${draft.attempts} times before it had run the SQL`;
    });
    if (!draft) break;
    const [stored] = (await ledger.read(`plan/${draft.key}`)).records;
    if (!stored) break;
    // Queries over one window share one copy of its rows.
    if (window !== JSON.stringify(draft.reach.rows)) box.use(rowsWithin(draft.reach.rows, vault, settings, now));
    window = JSON.stringify(draft.reach.rows);
    try {
      finished = { key: draft.key, report: await evaluate(draft, stored, box), reason: "" };
    } catch (error) {
      // A store that is busy or gone says nothing against the SQL, which can be tried again.
      if (error instanceof PawpawError && error.kind !== "failed" && error.kind !== "damaged") throw error;
      if (error instanceof PawpawError && error.kind === "damaged") damage = error;
      finished = { key: draft.key, reason: clip(emptyBecause + messageOf(error), 300) };
    }
  }
  box.close();
  if (damage) throw damage;
}

/** The plan and the key were verified together, and have been kept since where only the device can write. */
async function evaluate(draft: Draft, stored: Bytes, box: Sandbox): Promise<Bytes> {
  const codec = openPlan(stored.slice(draft.publicKeySize));
  const options = { now: draft.now, time: draft.allowance, sink: () => codec.newEncoder() };
  const { deadline, sink } = await box.run(codec.recipe.sql, await inputColumns(codec, box), options);
  return seal(draft.suite, stored.slice(0, draft.publicKeySize), codec.id, sink.payload(deadline));
}
