import { sha256 } from "@noble/hashes/sha2.js";

import { equal, toHex, type Bytes } from "../base/bytes.js";
import { messageOf } from "../base/errors.js";
import { day, deadline, second } from "../base/time.js";
import { observe } from "../budget/calendar.js";
import { advance } from "../budget/clock.js";
import type { Run } from "../gen/pawpaw/device/v1/device_pb.js";
import type { Terms } from "../protocol/terms.js";
import type { Batch } from "../store/ledger.js";
import { download, type Connection } from "../wire/connection.js";
import { dropTokens, settle, tokenLifetime } from "./outbox.js";
import { during, type Step } from "./step.js";

/** Asks for the list on a connection of its own, so that every such request looks alike. */
export const askForList = (step: Step): ReturnType<Connection["list"]> =>
  step.alone("listing the queries", (connection) => connection.list(step.terms.suite, step.bytesLeft()));

/** Returns the open runs, reads the server's clock, and gives up the refused reports of runs that have closed. */
export async function list(step: Step): Promise<Run[]> {
  const { runs, now: server } = await endorsedList(step);
  const device = step.now();
  step.state = await step.ledger.change((s) => {
    s.clock = advance(s.clock, device, server);
    s.calendar = observe(s.calendar, device, server);
  });
  step.serverNow = server;

  // A batch that has not been refused, and has seldom failed, is left to get its receipts.
  const stuck = (b: Batch) => b.fault !== undefined || b.failures > 3;
  if (!step.state.batches.some(stuck)) return runs;
  const open = new Set(runs.map((run) => toHex(sha256(run.plan))));
  step.state = await step.ledger.changeBook((s, book) => {
    for (const batch of s.batches.filter(stuck)) {
      for (const { key } of batch.reports.filter((r) => !open.has(r.run))) {
        settle(book, key, "not counted", "its upload was refused until the query closed");
        step.touched.add(key);
        batch.reports = batch.reports.filter((r) => r.key !== key);
        // A token is tied to its batch's bytes.
        delete batch.token;
      }
    }
    s.batches = s.batches.filter((b) => b.reports.length > 0);
  });
  return runs;
}

/** Returns the list, from a server that a statement in force names. */
async function endorsedList(step: Step): ReturnType<Connection["list"]> {
  for (let moved = false; ; moved = true) {
    const route = step.terms.route();
    const listed = await askForList(step);
    if (!step.settings.server.publisher) return listed;
    // While its own statement is in force, a device has no need of the server's.
    let [next, refusal] = [undefined as Terms | undefined, ""];
    try {
      next = newer(step, listed.statement);
    } catch (error) {
      refusal = `: ${messageOf(error)}`;
    }
    await take(step, next);
    // Those runs may be from a server that the app has left.
    if (!moved && !step.terms.route().equals(route)) continue;
    const lapse = step.terms.lapse();
    if (lapse !== undefined) throw new Error(lapse + refusal);
    return listed;
  }
}

/** Returns the terms of a statement that is newer than the device's own. One that has expired still shows the older to be out of date. */
function newer(step: Step, proved: Bytes): Terms | undefined {
  if (proved.length === 0 || (step.terms.proved && equal(proved, step.terms.proved))) return undefined;
  const next = step.shipped.under(proved);
  const oldest = Math.max(step.oldest, step.terms.number);
  if (next.number < oldest) throw new Error(`statement ${next.number} is older than statement ${oldest}`);
  return next.number === step.terms.number ? undefined : next;
}

async function take(step: Step, next: Terms | undefined): Promise<void> {
  if (!next) return;
  const days = Array.from({ length: tokenLifetime }, (_, age) => step.today() - age);
  const publisher = step.settings.server.publisher?.key;
  step.state = await step.ledger.change((s, records) => {
    step.checkNewest(s, next);
    // A token under a key that the fleet has left would mark the device.
    if (days.some((d) => step.terms.nearestIssuerKey(d) !== next.nearestIssuerKey(d))) dropTokens(s);
    s.endorsed = { ...s.endorsed, publisher, number: next.number };
    records.set("statement", next.proved);
  });
  step.terms = next;
}

/** Is `list`, with a look at the publisher's mirror each day and after a failure. The mirror sees the device's address, so no upload asks it. */
export async function listOrLook(step: Step): Promise<Run[]> {
  const mirror = step.settings.server.publisher?.mirror;
  if (!mirror) return list(step);
  const noteLook = async (at: number | undefined) => (step.state = await step.ledger.change((s) => (s.endorsed.looked = at)));
  const last = step.state.endorsed.looked;
  const daily = last === undefined || Math.abs(step.now() - last) >= day;
  // The time is noted first, so that a mirror which never answers cannot use up every short visit.
  if (daily) await noteLook(step.now());
  let unseen = daily ? await look(step, mirror) : undefined;
  try {
    return await list(step);
  } catch (error) {
    if (step.reached || step.signal.aborted) throw error;
    // If neither has answered, the device may be offline, and the look is still due.
    if (unseen !== undefined) await noteLook(last);
    const had = step.terms.number;
    if (!daily) unseen = await look(step, mirror);
    if (step.terms.number !== had) return list(step);
    throw unseen === undefined ? error : during(unseen, error);
  }
}

/** Asks the mirror for its statement, and returns why that failed, if it did. */
async function look(step: Step, mirror: string): Promise<string | undefined> {
  const [line, time] = [step.shop.line(), deadline(5 * second, step.signal)];
  try {
    await step.mayContinue();
    await take(step, newer(step, await download(line, mirror, time.signal, step.count)));
    return undefined;
  } catch (error) {
    return `looking for a statement at ${mirror}: ${messageOf(error)}`;
  } finally {
    time.abort();
    line.close();
  }
}
