import { day, hour, minute, second } from "../base/time.js";

/** Checks a setting that came from JavaScript or JSON, where no compiler has. `path` names it in the error. */
export type Check = (value: unknown, path: string) => void;

export const rule =
  (holds: (value: unknown) => boolean, wanted: string): Check =>
  (value, path) => {
    if (!holds(value)) throw new Error(`${path} must be ${wanted}`);
  };

export const isRecord = (v: unknown): v is Record<string, unknown> => typeof v === "object" && v !== null && !(Symbol.iterator in v);

export const text = rule((v) => typeof v === "string", "text");
export const flag = rule((v) => typeof v === "boolean", "true or false");
export const callback = rule((v) => typeof v === "function", "a function");
export const amount = rule((v) => typeof v === "number" && v >= 0 && v < 1e100, "a number, zero or above");
export const count = rule((v) => Number.isSafeInteger(v) && (v as number) >= 0, "a whole number, zero or above");
export const duration = rule((v) => toMillis(v) >= 0, 'a duration such as "30m", "24h" or "7d"');

export const listOf =
  (each: Check): Check =>
  (value, path) => {
    rule(Array.isArray, "an array")(value, path);
    for (const [i, item] of (value as unknown[]).entries()) each(item, `${path}[${i}]`);
  };

export const recordOf =
  (each: Check): Check =>
  (value, path) => {
    rule(isRecord, "an object")(value, path);
    for (const [name, item] of Object.entries(value as object)) each(item, `${path}.${name}`);
  };

/** An unknown field is an error, because a misspelt guardrail would guard nothing. Null counts as left out. */
export const fields =
  <T>(checks: Record<keyof T & string, Check>, ...required: (keyof T & string)[]): Check =>
  (value, path) => {
    rule(isRecord, "an object")(value, path);
    const [given, known] = [value as Record<string, unknown>, Object.keys(checks) as (keyof T & string)[]];
    for (const name of Object.keys(given)) {
      if (!Object.hasOwn(checks, name)) throw new Error(`${path} has no field "${name}"; it has ${known.join(", ")}`);
    }
    for (const name of known) if (given[name] != null || required.includes(name)) checks[name](given[name], `${path}.${name}`);
  };

const units: Record<string, number> = { w: 7 * day, d: day, h: hour, m: minute, s: second, ms: 1 };

/** Returns NaN for what is not a duration. */
export function toMillis(value: unknown): number {
  if (typeof value === "number") return value < 1e15 ? Math.ceil(value) : NaN;
  if (typeof value !== "string" || value === "") return NaN;
  let total = 0;
  const rest = value.replace(/(\d+\.?\d*)(ms|[wdhms])/gy, (_, n: string, unit: string) => {
    total += Number(n) * (units[unit] ?? NaN);
    return "";
  });
  return rest === "" ? toMillis(total) : NaN;
}
