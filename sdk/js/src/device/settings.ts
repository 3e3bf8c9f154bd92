import type { Config, Duration, Guardrails, Model, Schedule } from "../api.js";
import { messageOf } from "../base/errors.js";
import { fold, indexOfName } from "../base/names.js";
import { day, hour, maxRetention, minute, second } from "../base/time.js";
import type { Cost } from "../budget/room.js";
import type { Policy } from "../schedule/schedule.js";
import { readSchema, type Table } from "../schema/schema.js";
import type { Publisher, Server, SgxTrust, Trust } from "../server.js";
import { retentionOf, type Keeping } from "../store/snapshot.js";
import { amount, callback, count, duration, fields, flag, listOf, recordOf, rule, text, toMillis } from "./shape.js";

/** A Config that has been checked, with its defaults filled in. It is all data, so that a worker can be given it. */
export interface Settings extends Keeping, Policy {
  readonly server: Server;
  readonly store: string;
  readonly hasLogin: boolean;
  readonly tables: readonly Table[];
  /** The tables, less what the guardrails bar. */
  readonly exposed: readonly Table[];
  /** Among the exposed tables. */
  readonly longestRetention: number;
  readonly attributes: ReadonlyMap<string, readonly string[]>;

  readonly models: readonly string[];
  readonly platforms: readonly string[];
  readonly maxEpsilon: number;
  readonly maxDelta: number;
  readonly minThreshold: number;
  readonly requireOblivious: boolean;
  readonly queriesPerDay: number;
  /** The budgets that apply: one or both. */
  readonly daily: Cost | undefined;
  readonly rolling: (Cost & { readonly period: number }) | undefined;
  readonly limits: { readonly time: number; readonly memory: number; readonly rows: number };

  readonly runLimit: number;
  readonly batchSize: number;
}

const models: Model[] = ["centralDP", "localDP", "sampleAndThreshold", "distributedDP", "noDP"];
const texts = listOf(text);

// The worker checks the values, since that takes cryptography.
const serverShape = fields<Server>(
  {
    version: rule((v) => v === 1, "1"),
    address: text,
    credential: text,
    issuerKey: text,
    trust: fields<Trust>({
      sgx: fields<SgxTrust>(
        { measurements: texts, tcbStatuses: texts, advisories: texts, minEvaluation: count, notBefore: text, testRoot: text },
        "measurements",
      ),
      simulated: fields<Required<Trust>["simulated"]>({ key: text, measurements: texts }, "key", "measurements"),
      postQuantum: flag,
    }),
    relay: fields<Required<Server>["relay"]>({ address: text, gatewayKey: text }, "address", "gatewayKey"),
    publisher: fields<Publisher>(
      { key: text, log: text, witnesses: texts, quorum: count, mirror: text, minNumber: count },
      "key",
      "log",
      "witnesses",
      "quorum",
    ),
  },
  "version",
  "address",
  "issuerKey",
  "trust",
);

const configShape = fields<Config>(
  {
    server: serverShape,
    schema: text,
    store: text,
    key: rule((v) => v instanceof Uint8Array && v.length === 32, "32 bytes in a Uint8Array"),
    login: callback,
    attributes: recordOf(texts),
    retention: recordOf(rule((v) => toMillis(v) > 0 && toMillis(v) <= maxRetention, 'a duration above zero, and at most "30d"')),
    maxBytes: rule((v) => v === 0 || (typeof v === "number" && v >= 256 << 10), "at least 262144"),
    guardrails: fields<Guardrails>({
      models: listOf(rule((v) => models.includes(v as Model), `one of ${models.join(", ")}`)),
      maxEpsilon: amount,
      maxDelta: amount,
      minThreshold: count,
      requireOblivious: flag,
      platforms: texts,
      barred: texts,
      queriesPerDay: count,
      dayEpsilon: amount,
      dayDelta: amount,
      budgetEpsilon: amount,
      budgetDelta: amount,
      budgetPeriod: duration,
      sqlTime: duration,
      sqlMemory: count,
      sqlRows: count,
    }),
    schedule: fields<Schedule>({
      minPeriod: duration,
      maxPeriod: duration,
      runsPerDay: count,
      runLimit: duration,
      cpuPerDay: duration,
      bytesPerDay: count,
      batchSize: rule((v) => Number.isInteger(v) && (v as number) >= 0 && (v as number) <= 1000, "from 1 to 1000"),
      retry: duration,
      ready: callback,
    }),
    assets: rule((v) => typeof v === "string" || v instanceof URL, "a URL"),
    onError: callback,
    now: callback,
  },
  "server",
  "schema",
);

/** As in every SDK, zero takes the default. */
const or = (given: number | undefined, otherwise: number) => (given == null || given === 0 ? otherwise : given);
const time = (given: Duration | undefined, otherwise: number) => or(toMillis(given ?? 0), otherwise);

/** Returns a copy with no nulls, which the app cannot change. */
function readServer(server: unknown): unknown {
  try {
    const json = typeof server === "string" ? server.replace(/^\uFEFF/, "") : JSON.stringify(server ?? null);
    return JSON.parse(json, (_, v: unknown) => v ?? undefined);
  } catch (error) {
    throw new Error(`config.server must be the content of a device.json: ${messageOf(error)}`, { cause: error });
  }
}

export function checkConfig(config: Config, locate: (store: string | undefined) => string): Settings {
  const server = readServer((config as Config | undefined)?.server);
  configShape({ ...config, server }, "config");
  const [g, s] = [config.guardrails ?? {}, config.schedule ?? {}];
  const tables = readSchema(config.schema);
  const exposed = expose(tables, g.barred ?? []);
  const keeping = {
    retention: new Map(Object.entries(config.retention ?? {}).map(([name, d]) => [fold(findTable(tables, name).name), toMillis(d)])),
    maxBytes: or(config.maxBytes, 16 << 20),
  };
  // One period given alone keeps the other in the defaults' proportion.
  const minPeriod = time(s.minPeriod, or((time(s.maxPeriod, 0) / 16) * 14, 14 * hour));
  const maxPeriod = time(s.maxPeriod, (minPeriod / 14) * 16);
  if (maxPeriod < minPeriod) throw new Error("config.schedule.maxPeriod is shorter than minPeriod");
  const cap = (epsilon?: number, delta?: number) => ({ epsilon: or(epsilon, 10), delta: or(delta, 1e-5), muSquared: 0 });
  const rolls = [g.budgetEpsilon, g.budgetDelta, time(g.budgetPeriod, 0)].some(Boolean);
  return {
    ...keeping,
    server: server as Server,
    store: locate(config.store),
    hasLogin: !!config.login,
    tables,
    exposed,
    longestRetention: Math.max(0, ...exposed.map((t) => retentionOf(keeping, fold(t.name)))),
    attributes: new Map(Object.entries(config.attributes ?? {}).map(([name, values]) => [name, [...values]])),
    models: g.models?.length ? [...g.models] : models.slice(0, 2),
    platforms: [...(g.platforms ?? [])],
    maxEpsilon: or(g.maxEpsilon, 2),
    maxDelta: or(g.maxDelta, 1e-6),
    minThreshold: g.minThreshold ?? 0,
    requireOblivious: g.requireOblivious ?? false,
    queriesPerDay: or(g.queriesPerDay, 100),
    daily: !rolls || [g.dayEpsilon, g.dayDelta].some(Boolean) ? cap(g.dayEpsilon, g.dayDelta) : undefined,
    rolling: rolls ? { ...cap(g.budgetEpsilon, g.budgetDelta), period: time(g.budgetPeriod, 7 * day) } : undefined,
    limits: { time: time(g.sqlTime, 2 * second), memory: or(g.sqlMemory, 32 << 20), rows: or(g.sqlRows, 100_000) },
    minPeriod,
    maxPeriod,
    runsPerDay: or(s.runsPerDay, 2),
    runLimit: time(s.runLimit, 10 * second),
    cpuPerDay: time(s.cpuPerDay, 10 * second),
    bytesPerDay: or(s.bytesPerDay, 10 << 20),
    batchSize: or(s.batchSize, 10),
    retry: time(s.retry, 10 * minute),
  };
}

export function findTable(tables: readonly Table[], name: string): Table {
  const names = tables.map((t) => t.name);
  const table = typeof name === "string" ? tables[indexOfName(names, name)] : undefined;
  if (!table) throw new Error(`the schema has no table "${name}"; it has ${names.join(", ")}`);
  return table;
}

/** Returns tables without their barred columns. A name that bars nothing is an error, because a misspelling would leave a column exposed. */
function expose(tables: readonly Table[], barred: readonly string[]): Table[] {
  const [bars, unused] = [barred.map(fold), new Set(barred.map(fold))];
  const exposed = tables.map(({ name, columns }) => ({
    name,
    columns: columns.filter((c) => {
      const names = [c.name, `${name}.${c.name}`, `${name}.*`].map(fold);
      for (const n of names) unused.delete(n);
      return !names.some((n) => bars.includes(n));
    }),
  }));
  for (const name of unused) throw new Error(`the barred column "${name}" is not in the schema`);
  return exposed.filter((t) => t.columns.length > 0);
}
