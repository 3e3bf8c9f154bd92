import { randomBytes } from "../base/bytes.js";
import { day } from "../base/time.js";

/** A device's schedule and daily quotas. */
export interface Policy {
  readonly minPeriod: number;
  readonly maxPeriod: number;
  readonly runsPerDay: number;
  readonly cpuPerDay: number;
  readonly bytesPerDay: number;
  readonly retry: number;
}

export interface Usage {
  cpu: number;
  bytes: number;
}

/** What is kept between runs. A run is one check-in, with all its rounds. */
export interface Timetable {
  /** A recent time, by which a clock that goes back is noticed. */
  seen?: number;
  due: number;
  failures: number;
  /** Those of the last day, each with the times of its last step and its first. */
  runs: (Usage & { at: number; began?: number })[];
  /** The last of the runs has steps left, so going on with it is not another run. */
  open: boolean;
  round?: Round;
}

/** Some reports that have been paid for together. Until `send` their SQL may replace them. No field depends on the rows. */
export interface Round {
  paid: number;
  send: number;
  /** A page or process has stayed with it for half of its wait. */
  attended: boolean;
  /** How often its wait has been started again, because none had. */
  delays: number;
}

/** A number in [0, 1). */
export const chance = (): number => (new DataView(randomBytes(4).buffer).getUint32(0) + 0.5) / 2 ** 32;

const between = (low: number, high: number) => Math.round(low + chance() * (high - low));

/** Returns the wait after one more failure. */
export function backOff(p: Policy, failures: number): number {
  const wait = Math.min(p.retry * 2 ** failures, p.minPeriod);
  return between(wait / 2, wait);
}

/** Returns what some runs leave of the day's quotas. */
export const quotaLeft = (p: Policy, runs: readonly Usage[]): Usage =>
  runs.reduce((left, r) => ({ cpu: left.cpu - r.cpu, bytes: left.bytes - r.bytes }), { cpu: p.cpuPerDay, bytes: p.bytesPerDay });

/** Brings the timetable up to date, and returns when the next run may start. */
export function nextRun(t: Timetable, p: Policy, now: number): number {
  const step = now - (t.seen ?? now);
  if (step < 0) {
    // Every stored time moves with the clock, so that no wait grows.
    t.due += step;
    for (const run of t.runs) run.at += step;
  }
  if (t.round && now < t.round.paid) restart(t.round, now);
  if (t.seen === undefined || t.due - now > Math.max(p.maxPeriod, p.retry)) {
    // A random point in a period, so that devices which start together spread out at once.
    t.due = now + between(0, between(p.minPeriod, p.maxPeriod));
  }
  // Small steps are not recorded, so that asking often does not mean writing often.
  if (t.seen === undefined || step < 0 || step >= 60_000) t.seen = now;
  t.runs = t.runs.filter((r) => now - r.at < day);
  t.open &&= t.runs.length > 0;

  let next = t.due;
  for (const [i, oldest] of t.runs.entries()) {
    const left = quotaLeft(p, t.runs.slice(i));
    if ((t.open || t.runs.length - i < p.runsPerDay) && left.cpu > 0 && left.bytes > 0) break;
    next = Math.max(next, oldest.at + day);
  }
  return next;
}

/** Starts a round's wait again. */
export function restart(round: Round, now: number): void {
  round.send += now - round.paid;
  round.paid = now;
}

/** Records a run that nextRun has allowed, or goes on with the open one. It returns what the run may still use. */
export function begin(t: Timetable, p: Policy, now: number): Usage {
  // With short visits a run may never get to its end. It would go on sharing out what is left of one quota, until no SQL had time to finish.
  const stale = now - (t.runs.at(-1)?.began ?? now) >= p.minPeriod && t.runs.length < p.runsPerDay;
  const run = (t.open && !stale ? t.runs.pop() : undefined) ?? { cpu: 0, bytes: 0, began: now };
  t.runs.push({ ...run, at: now });
  t.open = true;
  // A visitor often moves on in mid-run, and the next page goes on at once. A crash that recurs must not make a loop.
  const cutsAllowed = 3;
  t.due = ++t.failures > cutsAllowed ? now + backOff(p, t.failures - cutsAllowed - 1) : now;
  const left = quotaLeft(p, t.runs);
  // Half of the CPU is for the day's other run.
  return { cpu: Math.min(left.cpu, p.cpuPerDay / Math.min(p.runsPerDay, 2) - run.cpu), bytes: left.bytes };
}

/** Charges the day's quotas. */
export function use(t: Timetable, now: number, used: Usage): void {
  const run = t.runs.pop() ?? { at: now, cpu: 0, bytes: 0 };
  t.runs.push({ ...run, cpu: run.cpu + used.cpu, bytes: run.bytes + used.bytes });
}

/** With "more", the run goes on once its round is sent. If the server was unreachable, it is not one of the day's runs. */
export function finish(t: Timetable, p: Policy, how: "done" | "more" | "failed" | "unreachable"): void {
  const run = t.runs.at(-1);
  if (!run) return;
  if (how === "done" || how === "more") {
    t.open = how === "more";
    t.failures = 0;
    t.due = t.open ? (t.round?.send ?? run.at) : run.at + between(p.minPeriod, p.maxPeriod);
    return;
  }
  t.due = run.at + backOff(p, Math.max(0, t.failures - 1));
  if (how === "failed") t.open = false;
  // A run that has used anything reached the server at an earlier step.
  else if (run.cpu + run.bytes === 0) {
    t.open = false;
    t.runs.pop();
  }
}
