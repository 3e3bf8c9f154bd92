import { composed } from "../base/text.js";
import type { Recipe } from "../gen/pawpaw/recipe/v1/recipe_pb.js";

/** One value of an attribute, as each kind of test sees it. It is read once, because a plan can hold a million tests. */
interface Reading {
  readonly text: string;
  readonly forEquality: bigint[] | undefined;
  readonly forOrder: bigint[] | undefined;
}

/** Returns the attribute of the first condition that a device does not meet. An attribute can have several values. */
export function unmet(recipe: Recipe, attributes: ReadonlyMap<string, readonly string[]>): string | undefined {
  const readings = new Map(Array.from(attributes, ([name, values]) => [name, values.map(read)]));
  return recipe.eligibility.find((c) => !c.anyOf.some((test) => passes(test, readings.get(c.attribute) ?? [])))?.attribute;
}

function read(value: string): Reading {
  // Such as "-beta" or "+1234" plays no part in a version. But 2026-06 is no version.
  const numbers = /^[^-+ ]+/.exec(value)?.[0] ?? value;
  return { text: composed(value), forEquality: plainVersion(numbers.includes(".") ? numbers : value), forOrder: parseVersion(numbers) };
}

function passes(test: string, values: readonly Reading[]): boolean {
  const operator = /^([<>!]=|[<>=])/.exec(test)?.[0];
  const operand = operator ? trimmed(test.slice(operator.length)) : test;
  if (operator && /[<>]/.test(operator)) {
    const want = parseVersion(operand);
    return values.some(({ forOrder: have }) => have && want && operator.includes(order(have, want)));
  }
  const [want, text] = [plainVersion(operand), composed(operand)];
  const found = values.some((value) => (value.forEquality && want ? order(value.forEquality, want) === "=" : value.text === text));
  return found !== (operator === "!=");
}

/** String's own trim has another idea of a space. */
function trimmed(text: string): string {
  const isSpace = (at: number): boolean => /\p{White_Space}/u.test(text.charAt(at));
  let [start, end] = [0, text.length];
  while (isSpace(start)) start++;
  while (end > start && isSpace(end - 1)) end--;
  return text.slice(start, end);
}

/** It takes 007 to be a code. */
const plainVersion = (text: string): bigint[] | undefined => (/^v?0\d+$/.test(text) ? undefined : parseVersion(text));

function parseVersion(text: string): bigint[] | undefined {
  const parts: bigint[] = [];
  for (const part of text.replace(/^v/, "").split(".")) {
    const digits = part.replace(/^0+(?=\d)/, "");
    if (!/^\d{1,20}$/.test(digits) || BigInt(digits) >= 2n ** 64n) return undefined;
    parts.push(BigInt(digits));
  }
  while (parts.at(-1) === 0n) parts.pop();
  return parts;
}

/** Neither ends in a zero, so 4.2 equals 4.2.0, and the shorter one bounds the time. */
function order(a: readonly bigint[], b: readonly bigint[]): "<" | "=" | ">" {
  for (let i = 0; i <= Math.min(a.length, b.length); i++) {
    const [x, y] = [a[i] ?? -1n, b[i] ?? -1n];
    if (x !== y) return x < y ? "<" : ">";
  }
  return "=";
}
