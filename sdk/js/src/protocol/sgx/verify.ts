// Verifies Intel SGX quotes, with no help from Intel's libraries or services.
import { sha256 } from "@noble/hashes/sha2.js";
import { equal, join, toHex } from "../../base/bytes.js";
import type { Collateral } from "../../gen/pawpaw/attest/v1/attest_pb.js";
import type { SgxTrust } from "../../server.js";
import { checkMeasurement } from "../policy.js";
import { type Checked, checkCollateral } from "./collateral.js";
import type { Document } from "./document.js";
import { parseQuote, type Quote, type Report } from "./quote.js";
import { signedBy } from "./x509.js";

/** The SHA-256 of the DER of Intel's SGX root certificate. */
const intelRoot = "44a0196b2b99f889b8e149e95b807a350e7424964399e885a7cbb8ccfab674d3";
const upToDate = "UpToDate";

/** The data of an accepted quote, and the span in which it gets that verdict, which includes `from` and excludes `until`. */
export interface Vouched {
  readonly data: Uint8Array;
  readonly from: number;
  readonly until: number;
}

/** Intel's rating of the platform behind an authentic quote. */
interface Rating {
  readonly status: string;
  /** The status of the platform's highest level. */
  readonly best: string;
  readonly advisories: readonly string[];
  /** The older of the two documents' numbers. */
  readonly evaluation: number;
}

/** Follows the processor's key to the quoting enclave's, and that to the report. */
async function checkSignatures({ root, pck, key, signed, signature, qe, qeAuth, qeSignature }: Quote, trusted: string): Promise<void> {
  const digest = toHex(sha256(root.raw));
  if (digest !== trusted) throw new Error(`the quote's root certificate is not the trusted one, and has the SHA-256 ${digest}`);
  if (!(await signedBy(key, signed, signature))) throw new Error("the quote's signature is wrong");
  if (!qe.digest || !equal(qe.digest, sha256(join([key, qeAuth])))) {
    throw new Error("the quoting enclave does not vouch for the key that signed the quote");
  }
  if (!(await signedBy(pck.key, qe.raw, qeSignature))) throw new Error("the processor's signature on the quoting enclave is wrong");
}

const matches = (has: Uint8Array, mask: Uint8Array, want: Uint8Array): boolean =>
  mask.length === has.length && want.length === has.length && has.every((b, i) => (b & (mask[i] ?? 0)) === want[i]);

const isNamedBy = (identity: Document, qe: Report): boolean =>
  equal(qe.signer, identity.signer) &&
  qe.product === identity.product &&
  !qe.debug &&
  matches(qe.miscSelect, identity.miscSelectMask, identity.miscSelect) &&
  matches(qe.attributes, identity.attributesMask, identity.attributes);

/** Takes the first level that the platform meets and the first that the quoting enclave meets, and joins them. */
function rate(quote: Quote, { tcb, qe: identity }: Checked): Rating {
  const platform = tcb.levels.find(
    ({ pceSvn, svns }) => pceSvn <= quote.pceSvn && svns.length === 16 && svns.every((least, i) => least <= (quote.svns[i] ?? -1)),
  );
  const qe = identity.levels.find(({ isvSvn }) => isvSvn <= quote.qe.version);
  if (!platform || !qe) throw new Error("the platform or its quoting enclave is below every TCB level");
  if ([platform.status, qe.status].includes("Revoked")) throw new Error("the TCB level of the platform or its quoting enclave is revoked");
  const outOfDate = platform.status.includes("Configuration") ? "OutOfDateConfigurationNeeded" : "OutOfDate";
  return {
    status: qe.status === upToDate ? platform.status : outOfDate,
    best: (tcb.levels[0] ?? platform).status,
    advisories: [...new Set([...platform.advisories, ...qe.advisories])].sort(),
    evaluation: Math.min(tcb.evaluation, identity.evaluation),
  };
}

function judge(policy: SgxTrust, enclave: Report, { status, best, advisories, evaluation }: Rating): void {
  const { tcbStatuses = [], minEvaluation = 0, advisories: allowed = [] } = policy;
  if (enclave.debug) throw new Error("the enclave is in debug mode, so its host can read its memory");
  checkMeasurement(policy.measurements, toHex(enclave.measurement));
  if (status !== upToDate && !tcbStatuses.includes(status)) {
    throw new Error(
      `the trust policy does not accept the TCB status ${status}, with the advisories [${advisories.join(" ")}]; ` +
        `the best that this kind of processor can have is ${best}`,
    );
  }
  if (evaluation < minEvaluation) {
    throw new Error(`the collateral is from TCB evaluation ${evaluation}, and the trust policy needs ${minEvaluation}`);
  }
  const unwanted = advisories.find((advisory) => allowed.length > 0 && !allowed.includes(advisory));
  if (unwanted !== undefined) throw new Error(`the trust policy does not accept a platform with the advisory ${unwanted}`);
}

/** Checks that a real, unrevoked processor made an untrusted quote, and that a policy accepts it at a time. */
export async function acceptQuote(policy: SgxTrust, bytes: Uint8Array, collateral: Collateral | undefined, at: number): Promise<Vouched> {
  const quote = parseQuote(bytes);
  await checkSignatures(quote, policy.testRoot ? policy.testRoot.toLowerCase() : intelRoot);
  const checked = await checkCollateral(quote, collateral, at);
  if (!isNamedBy(checked.qe, quote.qe)) throw new Error("the quoting enclave is not the one that Intel names");
  judge(policy, quote.enclave, rate(quote, checked));
  if (!quote.enclave.digest) throw new Error("the quote's report data is not a digest followed by zeros");
  return { data: quote.enclave.digest, from: checked.from, until: checked.until };
}
