import type { SgxTrust, Trust } from "../server.js";
import { about } from "./explain.js";
import { parseTime, quoted } from "./text.js";

const statuses = [
  "UpToDate",
  "SWHardeningNeeded",
  "ConfigurationNeeded",
  "ConfigurationAndSWHardeningNeeded",
  "OutOfDate",
  "OutOfDateConfigurationNeeded",
];

/** Returns the name of the platform that a policy accepts. */
export const sgxName = (policy: SgxTrust): string => (policy.testRoot ? "sgx-test" : "sgx");

/** Returns the time that takes the place of an earlier clock, which could revive old collateral. */
export const notBefore = (policy: SgxTrust | undefined): number =>
  policy?.notBefore === undefined ? -Infinity : parseTime(policy.notBefore);

/** Finds mistakes in a policy, such as a value that no quote could match. */
export function checkPolicy({ sgx, simulated }: Trust): void {
  const digests = simulated ? [simulated.key, ...simulated.measurements] : [];
  if (sgx) {
    const { measurements, testRoot, tcbStatuses = [], minEvaluation = 0 } = sgx;
    if (measurements.length === 0) throw new Error("the trust policy has no SGX measurement");
    digests.push(...measurements, ...(testRoot ? [testRoot] : []));
    for (const status of tcbStatuses) {
      if (!statuses.includes(status)) {
        throw new Error(`the trust policy's TCB status ${quoted(status)} is not one of ${statuses.join(", ")}`);
      }
    }
    if (minEvaluation >>> 0 !== minEvaluation) throw new Error("the trust policy's minEvaluation is not a whole number from 0 to 2^32 - 1");
    about("the trust policy's notBefore", () => notBefore(sgx));
  }
  for (const digest of digests) {
    if (!/^[0-9a-f]{64}$/i.test(digest)) throw new Error(`the trust policy's ${quoted(digest)} is not 64 hexadecimal digits`);
  }
}

/** Refuses a measurement, in lower-case hexadecimal, that a policy does not list. */
export function checkMeasurement(accepted: readonly string[], measured: string): void {
  if (!accepted.some((m) => m.toLowerCase() === measured)) throw new Error(`the trust policy does not accept the measurement ${measured}`);
}
