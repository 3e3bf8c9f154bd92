// generate_series, which SQLite's wasm lacks. It takes over the same constraints as SQLite's own and claims the same costs,
// because the plan decides the order of rows, and with it the result of such functions as group_concat.
import { Code, type Pointer, Type } from "./api.js";
import { check, type Connection } from "./connection.js";
import type { Machine } from "./machine.js";

const [least, most] = [-(2n ** 63n), 2n ** 63n - 1n];

/** What a plan may take from the SQL. The first three are the table's hidden columns. */
const inputs = ["start", "stop", "step", "limit", "offset", "=", ">=", ">", "<=", "<"] as const;
type Input = (typeof inputs)[number];

/** A plan's number has a bit for each input that it takes, and these for the order that it promises. */
const [ascending, descending] = [1 << inputs.length, 2 << inputs.length];

/** SQLite's codes for the operators of constraints. */
const operators: Readonly<Record<number, Input>> = { 2: "=", 72: "=", 4: ">", 8: "<=", 16: "<", 32: ">=", 73: "limit", 74: "offset" };

/** Offsets in sqlite3_index_info. */
const Info = { count: 0, constraints: 4, orders: 8, order: 12, usage: 16, plan: 20, ordered: 32, cost: 40, rows: 48 } as const;

interface Cursor {
  readonly hidden: readonly bigint[];
  readonly step: bigint;
  value: bigint;
  /** The rows that are left, this one included. */
  left: bigint;
}

const empty = (): Cursor => ({ hidden: [], step: 0n, value: 0n, left: 0n });

export function addSeries({ machine, handle }: Connection): void {
  const { api } = machine;
  const cursors = new Map<Pointer, Cursor>();
  const cursor = (at: Pointer) => cursors.get(at) ?? empty();
  const module = machine.allocate(100);
  /** A method returns nothing if all is well. Its offset is that in sqlite3_module. */
  const method = (offset: number, arity: number, f: (...args: number[]) => unknown) =>
    machine.setPointer(module + offset, machine.callback(arity, "int", f));
  const [connect, bestIndex, disconnect, open, close, filter, next, eof, column, rowid] = [8, 12, 16, 24, 28, 32, 36, 40, 44, 48];

  method(connect, 6, (db: Pointer, _data, _count, _args, out: Pointer) => {
    machine.setPointer(out, machine.allocate(12));
    return machine.withText("CREATE TABLE x(value,start hidden,stop hidden,step hidden)", (sql) => api.sqlite3_declare_vtab(db, sql));
  });
  method(bestIndex, 2, (table: Pointer, info: Pointer) => {
    const code = plan(machine, info);
    if (code === Code.error)
      machine.setPointer(table + 8, machine.allocateText('first argument to "generate_series()" missing or unusable'));
    return code;
  });
  method(disconnect, 1, (table: Pointer) => api.sqlite3_free(table));
  method(open, 2, (_table, out: Pointer) => machine.setPointer(out, machine.allocate(4)));
  method(close, 1, (at: Pointer) => {
    cursors.delete(at);
    api.sqlite3_free(at);
  });
  method(filter, 5, (at: Pointer, number: number, _name, _count, list: Pointer) => {
    const taken = inputs.filter((_, i) => number & (1 << i));
    cursors.set(at, begin(machine, number, new Map(taken.map((input, i) => [input, machine.pointerAt(list + 4 * i)]))));
  });
  method(next, 1, (at: Pointer) => {
    const c = cursor(at);
    c.value += c.step;
    c.left--;
  });
  method(eof, 1, (at: Pointer) => cursor(at).left <= 0n);
  method(column, 3, (at: Pointer, call: Pointer, i: number) =>
    api.sqlite3_result_int64(call, (i > 0 ? cursor(at).hidden[i - 1] : undefined) ?? cursor(at).value),
  );
  method(rowid, 2, (at: Pointer, out: Pointer) => machine.view.setBigInt64(out, cursor(at).value, true));
  check(machine.withText("generate_series", (name) => api.sqlite3_create_module(handle, name, module, 0)));
}

function plan(machine: Machine, info: Pointer): number {
  const { view } = machine;
  const taken = new Map<Input, number>();
  const waiting = new Set<Input>();
  let starts = false;
  for (let i = 0; i < machine.pointerAt(info + Info.count); i++) {
    const at = machine.pointerAt(info + Info.constraints) + 12 * i;
    const [column, code, usable] = [view.getInt32(at, true), view.getUint8(at + 4), view.getUint8(at + 5)];
    const operator = operators[code];
    const hidden = operator === "limit" || operator === "offset" ? undefined : inputs[column - 1];
    if (hidden) {
      starts ||= hidden === "start" && code === 2;
      if (!usable) waiting.add(hidden);
      else if (code === 2) taken.set(hidden, i);
    } else if (usable && operator && !(taken.has("=") && /[<>]/.test(operator))) {
      // The last bound on each side is the one that is taken, and an equality takes the place of both.
      for (const bound of [">=", ">", "<=", "<"] as const) if (operator === "=" || bound[0] === operator[0]) taken.delete(bound);
      taken.set(operator, i);
      starts ||= /^[=>]/.test(operator);
    }
  }
  if (!starts) return Code.error;
  if ([...waiting].some((input) => !taken.has(input))) return Code.constraint;

  let [number, position] = [0, 0];
  inputs.forEach((input, bit) => {
    const i = taken.get(input);
    if (i === undefined) return;
    const usage = machine.pointerAt(info + Info.usage) + 8 * i;
    view.setInt32(usage, ++position, true);
    view.setUint8(usage + 4, 1); // SQLite need not check it again
    number |= 1 << bit;
  });
  const bounded = taken.has("start") && taken.has("stop");
  view.setBigInt64(info + Info.rows, bounded ? 1000n : taken.has("start") && taken.has("limit") ? 2500n : 2n ** 31n - 1n, true);
  if (bounded) view.setFloat64(info + Info.cost, taken.has("step") ? 1 : 2, true);
  const order = machine.pointerAt(info + Info.order);
  if (bounded && machine.pointerAt(info + Info.orders) > 0 && view.getInt32(order, true) === 0) {
    number |= view.getUint8(order + 4) ? descending : ascending;
    view.setInt32(info + Info.ordered, 1, true);
  }
  view.setInt32(info + Info.plan, number, true);
  return Code.ok;
}

function begin({ api }: Machine, number: number, given: ReadonlyMap<Input, Pointer>): Cursor {
  if ([...given.values()].some((value) => api.sqlite3_value_type(value) === Type.null)) return empty();
  const integer = (input: Input) => {
    const value = given.get(input);
    return value === undefined ? undefined : api.sqlite3_value_int64(value);
  };
  /** Returns the integer that a bound comes to. A real is rounded. */
  const bound = (input: Input, round: (x: number) => number, beyond: bigint) => {
    const value = given.get(input);
    if (value === undefined) return undefined;
    if (api.sqlite3_value_numeric_type(value) !== Type.real) return api.sqlite3_value_int64(value) + beyond;
    return BigInt(round(Math.min(Math.max(api.sqlite3_value_double(value), -(2 ** 64)), 2 ** 64))) + beyond;
  };
  const low = bound("=", Math.ceil, 0n) ?? bound(">=", Math.ceil, 0n) ?? bound(">", Math.floor, 1n);
  const high = bound("=", Math.floor, 0n) ?? bound("<=", Math.floor, 0n) ?? bound("<", Math.ceil, -1n);

  const step = integer("step") || 1n;
  const start = integer("start") ?? (low !== undefined && !given.has("step") ? least : 0n);
  const stop = integer("stop") ?? (high !== undefined && !given.has("step") ? most : 2n ** 32n - 1n);

  // The series is start + i × step, for each i from first to last.
  const sign = step < 0n ? -1n : 1n;
  const [near, far] = step < 0n ? [high, low] : [low, high];
  const [skipped, whole, allowed] = [((near ?? start) - start) * sign, (stop - start) * sign, ((far ?? stop) - start) * sign];
  const [size, span] = [step * sign, allowed < whole ? allowed : whole];
  if (span < 0n) return empty();
  const [first, last] = [skipped > 0n ? (skipped + size - 1n) / size : 0n, span / size];

  const reversed = number & (step < 0n ? ascending : descending);
  const stride = reversed ? -step : step;
  const asked = given.has("limit") ? (integer("offset") ?? 0n) : 0n;
  const offset = asked > 0n ? asked : 0n;
  // SQLite applies the limit itself.
  return {
    hidden: [start, stop, step],
    step: stride,
    value: start + (reversed ? last : first) * step + offset * stride,
    left: last - first + 1n - offset,
  };
}
