// The text in which an app's publisher says what its devices may use.
import { toUtf8 } from "../base/bytes.js";
import { day as dayLength } from "../base/time.js";
import type { Trust } from "../server.js";
import { checkAddress } from "./address.js";
import { about } from "./explain.js";
import { sgxName } from "./policy.js";
import { dayOf, parseTime, quoted } from "./text.js";
import { Issuer } from "./token.js";

const headerPrefix = "pawpaw statement v";
const maxBytes = 8 << 10;
const maxLife = 366 * dayLength;
/** Bounds how many places a device tries for one call. */
const maxAddresses = 4;

export interface Statement {
  readonly number: number;
  readonly expires: number;
  readonly platform: string;
  /** Empty on any other platform. */
  readonly simulatedKey: string;
  readonly measurements: readonly string[];
  /** In order of their first days. */
  readonly periods: readonly [Period, ...Period[]];
}

/** All that shows both when a device asks for tokens and when it uploads. It changes by the calendar, so that devices never differ in it. */
export interface Period {
  readonly from: number;
  readonly issuerKey: string;
  readonly addresses: readonly string[];
  readonly relays: readonly string[];
  /** Empty if there is no relay. */
  readonly gatewayKey: string;
}

// Each value has one spelling, so no two readers can differ on what was said.
const digest = /^[0-9a-f]{64}$/;
const time = /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ$/;
const plainAscii = /^[!-?A-[\]-~]+$/;
const printable = /^(?! )(?:(?!\ufffd)[\p{L}\p{M}\p{N}\p{P}\p{S} ])+(?<! )$/u;

/** Gives out a text's lines in order. */
class Lines {
  constructor(private readonly rest: string[]) {}

  at(word: string): boolean {
    return this.rest[0]?.startsWith(`${word} `) ?? false;
  }

  one(word: string, form: RegExp): string {
    const value = this.at(word) ? this.rest[0]?.slice(word.length + 1) : undefined;
    if (value === undefined) throw new Error(`it has ${quoted(this.rest[0] ?? "", 60)} where it needs the word ${word}`);
    if (!form.test(value)) throw new Error(`its ${word} ${quoted(value)} is malformed`);
    this.rest.shift();
    return value;
  }

  some(word: string, form: RegExp, least: number, most = Infinity): string[] {
    const values: string[] = [];
    while (values.length < least || this.at(word)) values.push(this.one(word, form));
    if (values.length > most) throw new Error(`it has the word ${word} too many times`);
    return values;
  }

  /** The line feed that ends the text leaves one empty line. */
  done(): boolean {
    return this.rest.length === 1 && this.rest[0] === "";
  }
}

function readPeriod(lines: Lines, after: number): Period {
  const from = dayOf(parseTime(`${lines.one("from", /^\d{4}-\d\d-\d\d$/)}T00:00:00Z`));
  if (from <= after) throw new Error("its periods are not in order from 1970");
  const issuerKey = lines.one("issuer-key", digest);
  new Issuer(issuerKey);
  const addresses = lines.some("address", plainAscii, 1, maxAddresses);
  const relays = lines.some("relay", plainAscii, 0, maxAddresses);
  for (const address of [...addresses, ...relays]) checkAddress("the address", address);
  return { from, issuerKey, addresses, relays, gatewayKey: relays.length > 0 ? lines.one("gateway-key", /^([0-9a-f]{2})+$/) : "" };
}

function read(lines: Lines): Statement {
  const number = Number(lines.one("number", /^[1-9]\d*$/));
  if (!Number.isSafeInteger(number)) throw new Error("its number must be from 1 to 2^53 - 1");
  const issued = parseTime(lines.one("issued", time));
  const expires = parseTime(lines.one("expires", time));
  if (expires <= issued || expires - issued > maxLife) throw new Error("it must expire after it is issued, and within 366 days");
  lines.some("reason", printable, 0, 1);
  const platform = lines.one("platform", /^(sgx|sgx-test|simulated)$/);
  const simulatedKey = platform === "simulated" ? lines.one("simulated-key", digest) : "";
  const measurements = lines.some("measurement", digest, 1);
  let period = readPeriod(lines, -1);
  if (period.from > dayOf(issued)) throw new Error("its first period starts after it is issued");
  const periods: [Period, ...Period[]] = [period];
  while (!lines.done()) periods.push((period = readPeriod(lines, period.from)));
  return { number, expires, platform, simulatedKey, measurements, periods };
}

/** Reads a statement's text, and checks it. */
export function parseStatement(text: string): Statement {
  const [first = "", ...rest] = text.split("\n");
  if (toUtf8(text).length > maxBytes) throw new Error(`the statement has over ${maxBytes} bytes`);
  if (first !== `${headerPrefix}1`) {
    throw new Error(first.startsWith(headerPrefix) ? "a newer Pawpaw wrote the statement" : "that is not a statement");
  }
  return about("the statement is wrong", () => read(new Lines(rest)));
}

/** Returns the period that a day falls in, or the nearest if the statement does not cover the day. */
export function periodOn({ periods, expires }: Statement, day: number): Period {
  return periods.filter((p) => p.from <= Math.min(day, dayOf(expires))).at(-1) ?? periods[0];
}

export const covers = ({ periods, expires }: Statement, day: number): boolean => day >= periods[0].from && day <= dayOf(expires);

/** Returns the policy that an app shipped with, for a statement's platform alone and with its measurements. */
export function policyUnder({ number, platform, simulatedKey, measurements }: Statement, { sgx, simulated, postQuantum }: Trust): Trust {
  if (simulated && platform === "simulated") return { postQuantum, simulated: { key: simulatedKey, measurements } };
  if (sgx && platform === sgxName(sgx)) return { postQuantum, sgx: { ...sgx, measurements } };
  throw new Error(`statement ${number} is for the platform ${platform}, which the app did not ship with`);
}
