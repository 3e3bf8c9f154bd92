import assert from "node:assert/strict";
import { test, type TestContext } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { toUtf8 } from "../src/base/bytes.js";
import { day } from "../src/base/time.js";
import type { Spans } from "../src/budget/span.js";
import { answer } from "../src/checkin/answer.js";
import { Conductor } from "../src/checkin/conductor.js";
import type { Order, Spawn } from "../src/checkin/job.js";
import { pay } from "../src/checkin/pay.js";
import { Step } from "../src/checkin/step.js";
import type { Round } from "../src/schedule/schedule.js";
import type { Draft } from "../src/store/ledger.js";
import { repairStore } from "../src/store/open.js";
import { Rows } from "../src/store/rows.js";
import { engine } from "./sqlite.js";
import { countPlan, publicKey, setUpShop } from "./workshop.js";

const timeout = 120_000;

/** Adds ways to take the first two steps. Every enclave is trusted, after some time. */
async function setUpSteps(t: TestContext) {
  const world = await setUpShop(t);
  const { shop, settings, vault, ledger, plans } = world;
  return {
    ...world,
    async payFor(names: string[], cpu = 1e6, verifying = 0) {
      plans.push(...names.map((name) => countPlan(name)));
      const step = await Step.start(shop, { cpu, bytes: 1e6 });
      step.terms.verify = () => sleep(verifying, { platform: "simulated", publicKey });
      await pay(step, engine, () => Promise.resolve());
      return (await ledger.state()).drafts;
    },
    edit: (...edits: Partial<Draft>[]) => ledger.change((s) => s.drafts.forEach((d, i) => Object.assign(d, edits[i]))),
    answer: (hush: Spans = [], now = shop.now) => answer(settings, vault, now, engine, hush),
    reasons: async () => (await ledger.entries()).map((e) => e.reason.replace("the report is empty: ", "")),
  };
}

const names = (n: number) => Array.from({ length: n }, (_, i) => `q${i}`);

test("a slow device answers some queries with time for their SQL, and the rest later", async (t) => {
  const w = await setUpSteps(t);
  const drafts = await w.payFor(names(3), 200, 210);
  assert.deepEqual(
    drafts.map((d) => d.allowance),
    [100],
  );
  assert.equal((await w.reasons()).filter((reason) => reason.includes("quota")).length, 2);
  await w.ledger.closeRound(1);
  assert.equal((await w.payFor([])).length, 2);
});

test("a repair with the clock set back refunds no day", async (t) => {
  const w = await setUpSteps(t);
  await w.payFor(["q"]);
  await new Rows(w.vault, w.settings, w.shop.now).tidy();
  await w.vault.shelf.swap("absent", undefined, new Map([["book", toUtf8("damaged")]]));
  await repairStore(w.vault.shelf, undefined, w.clock.now - 400 * day);
  assert.deepEqual(await w.payFor([]), []);
  assert.match((await w.reasons()).at(-1) ?? "", /may have been answered/);
});

test("a server cannot fill a repaired ledger", async (t) => {
  const w = await setUpSteps(t);
  await w.vault.shelf.swap("absent", undefined, new Map([["book", toUtf8("damaged")]]));
  await repairStore(w.vault.shelf, undefined, w.clock.now);
  for (const prefix of ["a", "b"]) {
    w.plans.length = 0;
    await w.payFor(names(600).map((name) => prefix + name));
  }
  const entries = await w.ledger.entries();
  assert.deepEqual([entries.length, entries[0]?.status], [1001, "repaired"]);
});

test("SQL that runs out of time gets what its own level has spare, and no other's", async (t) => {
  const w = await setUpSteps(t);
  await w.payFor(names(4));
  await w.edit({ level: 0, allowance: -1 }, { level: 0 }, { level: 1, allowance: 1e-9 }, { level: 2 });
  await w.answer();
  assert.deepEqual(await w.reasons(), ["", "", "the SQL ran out of time", ""]);
});

test("a slow disk is not written for each query, but is before each level", async (t) => {
  const w = await setUpSteps(t);
  await w.payFor(names(6));
  await w.edit({}, {}, {}, {}, { level: 1 }, { level: 1 });
  const [swap, clock] = [w.vault.swap.bind(w.vault), performance.now.bind(performance)];
  const stored: number[] = [];
  t.mock.method(performance, "now", () => clock() + stored.length * timeout);
  w.vault.swap = (guard, was, plain) => {
    stored.push([...plain.keys()].filter((name) => name.startsWith("report/")).length);
    return swap(guard, was, plain);
  };
  await w.answer();
  assert.deepEqual(stored, [0, 4, 2]);
});

test("the SQL's worker starts no write while it is hushed", async (t) => {
  const w = await setUpSteps(t);
  await w.payFor(names(1));
  const swap = w.vault.swap.bind(w.vault);
  const times: number[] = [];
  w.vault.swap = (...change) => (times.push(Date.now()), swap(...change));
  const end = Date.now() + 500;
  await w.answer([{ start: 0, end }], Date.now);
  assert.ok(times.length > 0 && times.every((time) => time > end - 50));
});

test("SQL that outlives its round replaces no report, and touches no later round", async (t) => {
  const w = await setUpSteps(t);
  const [first] = await w.payFor(["first"]);
  const report = async () => (await w.ledger.read(`report/${first?.key ?? ""}`)).records;
  const empty = await report();
  // This is as the SQL reads its rows.
  const notes = w.vault.shelf.notes.bind(w.vault.shelf);
  w.vault.shelf.notes = async () => {
    w.vault.shelf.notes = notes;
    await w.ledger.closeRound(1);
    await w.payFor(["second"]);
    return notes();
  };
  await w.answer();
  assert.deepEqual(await report(), empty);
  const { rounds, drafts } = await w.ledger.state();
  assert.deepEqual([rounds, drafts.map((d) => d.attempts)], [2, [0]]);
});

/** Adds a short round, and a way to attend it with a worker that never finishes. That returns the orders given to it. */
async function setUpRound(t: TestContext, round: Partial<Round> = {}) {
  const w = await setUpShop(t);
  await w.ledger.change((s) => (s.timetable.round = { paid: w.clock.now, send: w.clock.now + 1200, attended: false, delays: 0, ...round }));
  const attend = async (started?: () => void, stop: () => void = () => undefined) => {
    const orders: Order[] = [];
    const spawn: Spawn = (hear) => {
      setImmediate(() => hear({ within: 0 }));
      return { post: (order) => (orders.push(order), started?.()), stop };
    };
    const { failure } = await new Conductor({ ...w.shop, spawn }).conduct();
    assert.deepEqual([failure, (await w.ledger.state()).timetable.round], [undefined, undefined]);
    return orders;
  };
  return { ...w, attend };
}

test("a page that is frozen gives the SQL its time again, twice at most", { timeout }, async (t) => {
  const w = await setUpRound(t);
  const clock = performance.now.bind(performance);
  let frozen = 0;
  t.mock.method(performance, "now", () => clock() + frozen);
  const orders = await w.attend(() => {
    frozen += 5000;
    w.clock.now += 5000;
  });
  assert.equal(orders.length, 3);
});

test("a page goes on with the SQL while there is time, though another has attended it", { timeout }, async (t) => {
  assert.equal((await (await setUpRound(t, { attended: true })).attend()).length, 1);
});

test("a clock that goes back during a round's wait does not lengthen it", { timeout }, async (t) => {
  const w = await setUpRound(t, { delays: 2 });
  await w.attend(() => (w.clock.now -= day));
});

test("SQL that keeps the ledger busy is stopped on time", { timeout }, async (t) => {
  const w = await setUpRound(t);
  const swap = w.vault.swap.bind(w.vault);
  let [busy, free] = [Promise.resolve(), (): void => undefined];
  w.vault.swap = (...change) => busy.then(() => swap(...change));
  const [order] = await w.attend(
    () => void (busy = new Promise((resolve) => (free = resolve))),
    () => free(),
  );
  assert.deepEqual(order && "hush" in order && order.hush, [{ start: w.clock.now + 100, end: w.clock.now + 1100 }]);
});
