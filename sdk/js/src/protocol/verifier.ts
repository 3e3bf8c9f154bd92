// A device's side of attestation.
import { toBinary } from "@bufbuild/protobuf";
import { sha256 } from "@noble/hashes/sha2.js";
import { type Bytes, equal, fromHex, join, toHex, toUtf8 } from "../base/bytes.js";
import { type AttestedKey, type Evidence, EvidenceSchema } from "../gen/pawpaw/attest/v1/attest_pb.js";
import type { Trust } from "../server.js";
import { signedBy } from "./ed25519.js";
import { checkMeasurement, notBefore, sgxName } from "./policy.js";
import { seal } from "./seal.js";
import { acceptQuote, type Vouched } from "./sgx/verify.js";
import { quoted } from "./text.js";

/** Bounds what a server can make a device remember. */
const maxCached = 256;

export interface VerifiedKey {
  platform: string;
  publicKey: Bytes;
}

function acceptSimulated(policy: NonNullable<Trust["simulated"]>, quote: Uint8Array): Vouched {
  const body = quote.subarray(0, 65);
  if (quote.length !== 65 + 64 || quote[0] !== 1) throw new Error("the quote is malformed");
  if (!signedBy(fromHex(policy.key), join([toUtf8("pawpaw/v1 simulated quote"), body]), quote.subarray(65))) {
    throw new Error("the quote is not signed by the trust policy's key");
  }
  checkMeasurement(policy.measurements, toHex(body.subarray(1, 33)));
  return { data: body.subarray(33), from: -Infinity, until: Infinity };
}

/** Judges runs' keys by one policy. It verifies an enclave's evidence once for as long as that is valid. */
export class Verifier {
  readonly suite: number;
  /** By the hash of the whole evidence, so that new collateral is always read. */
  readonly #accepted = new Map<string, { from: number; until: number }>();

  constructor(
    private readonly policy: Trust,
    private readonly now: () => number,
  ) {
    this.suite = policy.postQuantum ? 2 : 1;
  }

  /** Checks that an enclave which the policy accepts holds the run's key, and will use it for that run alone. */
  async verify(runId: Bytes, keys: readonly AttestedKey[]): Promise<VerifiedKey> {
    const key = keys.find((k) => k.suite === this.suite);
    if (!key) throw new Error("the run has no key of the suite that the trust policy requires");
    const { evidence, signature } = key;
    if (!evidence) throw new Error("the run's key came without evidence");
    await this.#verifyEvidence(evidence);
    const publicKey = new Uint8Array(key.publicKey);
    if (!signedBy(evidence.signingKey, join([toUtf8("pawpaw/v1 run key"), runId, Uint8Array.of(this.suite), publicKey]), signature)) {
      throw new Error("the enclave's signature is for another plan or key");
    }
    // Only sealing shows every flaw of a key, and later the device will have spent its budget.
    await seal(this.suite, publicKey, runId, new Uint8Array(1)).catch((cause: unknown) => {
      throw new Error("reading the run's key: no report can be sealed to it", { cause });
    });
    return { platform: evidence.platform, publicKey };
  }

  async #verifyEvidence(evidence: Evidence): Promise<void> {
    const at = Math.max(this.now(), notBefore(this.policy.sgx));
    const digest = toHex(new Uint8Array(await crypto.subtle.digest("SHA-256", toBinary(EvidenceSchema, evidence))));
    const known = this.#accepted.get(digest);
    if (known && known.from <= at && at < known.until) return;
    const { data, from, until } = await this.#accept(evidence, at);
    if (evidence.signingKey.length !== 32 || !equal(data, sha256(join([toUtf8("pawpaw/v1 signing key"), evidence.signingKey])))) {
      throw new Error("the quote is for another signing key");
    }
    if (this.#accepted.size >= maxCached) this.#accepted.clear();
    this.#accepted.set(digest, { from, until });
  }

  async #accept({ platform, quote, collateral }: Evidence, at: number): Promise<Vouched> {
    const { simulated, sgx } = this.policy;
    if (simulated && platform === "simulated") return acceptSimulated(simulated, quote);
    if (sgx && platform === sgxName(sgx)) return acceptQuote(sgx, quote, collateral, at);
    throw new Error(`the trust policy does not accept the platform ${quoted(platform, 32)}`);
  }
}
