// What Intel says of a quote's platform and certificates.
import { equal, toHex } from "../../base/bytes.js";
import type { Collateral, SignedDocument } from "../../gen/pawpaw/attest/v1/attest_pb.js";
import { about } from "../explain.js";
import { timeText } from "../text.js";
import { type Document, parseDocument } from "./document.js";
import type { Quote } from "./quote.js";
import { type Certificate, issuedBy, parseCertificate, parseRevocationList, signedBy, Usage } from "./x509.js";

const authorities = ["Intel SGX PCK Processor CA", "Intel SGX PCK Platform CA"];

/** Checks that each part is signed and is valid at one time, and keeps the span in which they all are. */
class Audit {
  from = -Infinity;
  until = Infinity;

  constructor(private readonly at: number) {}

  dates(what: string, { from, until }: { from: number; until: number }): void {
    if (this.at < from) throw new Error(`${what} is not valid until ${timeText(from)}`);
    // Written so that a clock which gives NaN is refused.
    if (!(this.at < until)) throw new Error(`${what} expired at ${timeText(until)}`);
    [this.from, this.until] = [Math.max(this.from, from), Math.min(this.until, until)];
  }

  async certificate(what: string, certificate: Certificate, issuer: Certificate): Promise<void> {
    if (certificate.unhandled || !(await issuedBy(issuer, Usage.certificates, certificate))) {
      throw new Error(`${what} is not signed by the authority above it`);
    }
    this.dates(what, certificate);
  }

  async document(what: string, signed: SignedDocument | undefined, root: Certificate): Promise<[Document, Certificate]> {
    if (!signed) throw new Error(`reading the signer of ${what}: there is none`);
    const signer = about(`reading the signer of ${what}`, () => parseCertificate(signed.signer));
    // Other keys under the root, a processor's above all, must not rate platforms.
    if (signer.isAuthority || signer.commonName !== "Intel SGX TCB Signing")
      throw new Error(`${what} is not signed by the TCB signing key`);
    await this.certificate("the TCB signing certificate", signer, root);
    if (!(await signedBy(signer.key, signed.body, signed.signature))) throw new Error(`the signature on ${what} is wrong`);
    const document = about(`reading ${what}`, () => parseDocument(signed.body));
    this.dates(what, document);
    return [document, signer];
  }

  async list(what: string, der: Uint8Array, issuer: Certificate): Promise<ReadonlySet<string>> {
    if (der.length === 0) throw new Error(`the collateral lacks a revocation list: ${what}`);
    const list = about(`reading ${what}`, () => parseRevocationList(der));
    if (!(await issuedBy(issuer, Usage.lists, list))) throw new Error(`${what} is not signed by its authority`);
    this.dates(what, list);
    return list.serials;
  }
}

/** Collateral that is signed under a quote's own root, is for its platform, and revokes none of its certificates. */
export interface Checked {
  readonly tcb: Document;
  readonly qe: Document;
  readonly from: number;
  readonly until: number;
}

/** Checks a quote's chain of certificates and its collateral at a time. It does not judge the root. */
export async function checkCollateral(quote: Quote, collateral: Collateral | undefined, at: number): Promise<Checked> {
  if (!collateral) throw new Error("the quote came without collateral");
  const { pck, authority, root } = quote;
  const audit = new Audit(at);
  const [tcb, tcbSigner] = await audit.document("the TCB info", collateral.tcbInfo, root);
  const [qe, qeSigner] = await audit.document("the quoting enclave's identity", collateral.qeIdentity, root);
  if (tcb.id !== "SGX" || tcb.version !== 3 || tcb.tcbType !== 0) throw new Error("the TCB info is not for SGX, or is not version 3");
  if (qe.id !== "QE" || qe.version !== 2) throw new Error("the identity is not the quoting enclave's, or is not version 2");
  if (!equal(tcb.fmspc, quote.fmspc) || !equal(tcb.pceId, quote.pceId)) {
    throw new Error(`the TCB info is for another platform than the quote's, whose FMSPC is ${toHex(quote.fmspc)}`);
  }
  const byRoot = await audit.list("the root's revocation list", collateral.rootCrl, root);
  const byAuthority = await audit.list("the PCK revocation list", collateral.pckCrl, authority);
  audit.dates("the root certificate", root);
  await audit.certificate("the PCK authority's certificate", authority, root);
  await audit.certificate("the PCK certificate", pck, authority);
  if (pck.isAuthority || !authorities.includes(authority.commonName)) {
    throw new Error("the quote's certificates are not a PCK certificate and its authority's");
  }
  if (byAuthority.has(pck.serial)) throw new Error("the PCK certificate is revoked");
  if (byRoot.has(authority.serial)) throw new Error("the PCK authority's certificate is revoked");
  if (byRoot.has(tcbSigner.serial) || byRoot.has(qeSigner.serial)) throw new Error("the TCB signing certificate is revoked");
  return { tcb, qe, from: audit.from, until: audit.until };
}
