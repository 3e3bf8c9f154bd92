import type { Recipe } from "../gen/pawpaw/recipe/v1/recipe_pb.js";
import { composed } from "./values.js";

/** Returns the attribute of the first condition that a device does not meet. An attribute can have several values. */
export function unmet(recipe: Recipe, attributes: ReadonlyMap<string, readonly string[]>): string | undefined {
  return recipe.eligibility.find((c) => !c.anyOf.some((test) => passes(test, attributes.get(c.attribute) ?? [])))?.attribute;
}

function passes(test: string, values: readonly string[]): boolean {
  const operator = /^([<>!]=|[<>=])/.exec(test)?.[0];
  const operand = operator ? trimmed(test.slice(operator.length)) : test;
  if (!operator || operator === "=" || operator === "!=") return values.some((value) => equal(value, operand)) !== (operator === "!=");
  const want = parseVersion(operand);
  return values.some((value) => {
    const have = parseVersion(withoutSuffix(value));
    return have && want && operator.includes(order(have, want));
  });
}

/** String's own trim has another idea of a space. */
function trimmed(text: string): string {
  const isSpace = (at: number): boolean => /\p{White_Space}/u.test(text.charAt(at));
  let [start, end] = [0, text.length];
  while (isSpace(start)) start++;
  while (end > start && isSpace(end - 1)) end--;
  return text.slice(start, end);
}

/** Compares versions as versions, and anything else as text. 2026-06 is no version, and 007 is a code. */
function equal(value: string, operand: string): boolean {
  const numbers = withoutSuffix(value);
  const [have, want] = [numbers.includes(".") ? numbers : value, operand].map((v) => (/^v?0\d+$/.test(v) ? undefined : parseVersion(v)));
  return have && want ? order(have, want) === "=" : composed(value) === composed(operand);
}

/** Drops such as "-beta" or "+1234", which plays no part in a version. */
const withoutSuffix = (value: string): string => /^[^-+ ]+/.exec(value)?.[0] ?? value;

function parseVersion(text: string): bigint[] | undefined {
  const parts: bigint[] = [];
  for (const part of text.replace(/^v/, "").split(".")) {
    const digits = part.replace(/^0+(?=\d)/, "");
    if (!/^\d{1,20}$/.test(digits) || BigInt(digits) >= 2n ** 64n) return undefined;
    parts.push(BigInt(digits));
  }
  return parts;
}

/** A missing part is zero, so that 4.2 equals 4.2.0 and is below 4.10. */
function order(a: readonly bigint[], b: readonly bigint[]): "<" | "=" | ">" {
  for (let i = 0; i < Math.max(a.length, b.length); i++) {
    const [x, y] = [a[i] ?? 0n, b[i] ?? 0n];
    if (x !== y) return x < y ? "<" : ">";
  }
  return "=";
}
