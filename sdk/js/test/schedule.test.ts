import assert from "node:assert/strict";
import { test } from "node:test";

import { day, hour, minute } from "../src/base/time.js";
import { charged, peak, type Charge } from "../src/budget/account.js";
import { begin, finish, nextRun, use, type Policy, type Timetable } from "../src/schedule/schedule.js";

const policy: Policy = {
  minPeriod: 14 * hour,
  maxPeriod: 16 * hour,
  runsPerDay: 2,
  cpuPerDay: 10_000,
  bytesPerDay: 1000,
  retry: 10 * minute,
};

const fresh = (): Timetable => ({ due: 0, failures: 0, runs: [], open: false });

/** Takes runs as they fall due, and returns the waits between them. */
function waits(n: number, end: (t: Timetable, now: number) => void): number[] {
  const t = fresh();
  let now = Math.max(day, nextRun(t, policy, day));
  return Array.from({ length: n }, () => {
    nextRun(t, policy, now);
    begin(t, policy, now);
    end(t, now);
    const wait = nextRun(t, policy, now) - now;
    now += wait;
    return wait;
  });
}

test("first runs spread over a period", () => {
  // A twelfth of them are expected in each of the first 12 hours, less a fifth. That none is has a chance below 1e-20.
  const hours = new Set(Array.from({ length: 1000 }, () => Math.floor((nextRun(fresh(), policy, day) - day) / hour)));
  assert.ok([...Array(12).keys()].every((h) => hours.has(h)) && Math.max(...hours) < 16);
});

test("runs are a period apart", () => {
  for (const wait of waits(50, (t) => finish(t, policy, "done"))) assert.ok(wait >= 14 * hour && wait <= 16 * hour);
});

test("an unreachable server is tried ever more slowly, and a failing one twice a day", () => {
  for (const [i, wait] of waits(12, (t) => finish(t, policy, "unreachable")).entries()) {
    const most = Math.min(10 * minute * 2 ** i, 14 * hour);
    assert.ok(wait >= most / 2 && wait <= most);
  }
  const [first = 0, second = 0] = waits(2, (t) => finish(t, policy, "failed"));
  assert.equal(first + second, day);
});

test("a run that is cut short goes on at once, but not for ever", () => {
  assert.deepEqual(
    waits(5, () => undefined).map((wait) => wait >= 5 * minute),
    [false, false, false, true, true],
  );
});

test("a quota that is used up holds the next run for a day", () => {
  const spend = (t: Timetable, now: number) => {
    use(t, now, { cpu: 0, bytes: 1000 });
    finish(t, policy, "done");
  };
  assert.deepEqual(waits(1, spend), [day]);
});

test("a clock that goes back lengthens no wait", () => {
  const t = { ...fresh(), round: { paid: 100 * day, send: 100 * day + 6500, attended: false, delays: 0 } };
  const wait = nextRun(t, policy, 100 * day) - 100 * day;
  assert.deepEqual([nextRun(t, policy, day) - day, t.round.send - day], [wait, 6500]);
});

test("short visits that never end a run still get a new quota", () => {
  const t = fresh();
  nextRun(t, policy, 0);
  for (let now = day; now < 9 * day; now += 20 * hour) {
    assert.ok(nextRun(t, policy, now) <= now);
    assert.equal(begin(t, policy, now).cpu, 5000);
    use(t, now, { cpu: 2500, bytes: 0 });
    finish(t, policy, "more");
  }
});

test("charges never overlap, however the days are shifted", () => {
  let charges: Charge[] = [];
  for (let i = 0; i < 50; i++) {
    const start = ((i * 7) % 50) * minute;
    charges = charged(charges, [{ start, end: start + day }], { epsilon: 1, delta: 0, muSquared: 0 });
  }
  assert.ok(charges.every((c, i) => c.start < c.end && c.start >= (charges[i - 1]?.end ?? 0)));
  assert.deepEqual(
    [0, hour, day + 48 * minute, 2 * day].map((start) => peak(charges, [{ start, end: start + 1 }]).epsilon),
    [1, 50, 1, 0],
  );
});
