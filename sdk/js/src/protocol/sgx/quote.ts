// The layout of an Intel SGX quote: DCAP, version 3, ECDSA P-256.
import { type Bytes, fromUtf8, toHex } from "../../base/bytes.js";
import { about, orElse } from "../explain.js";
import { fromBase64 } from "../text.js";
import { Der, Tag, wellFormed } from "./der.js";
import { type Certificate, parseCertificate } from "./x509.js";

/** Over three times a real quote. */
const maxQuoteBytes = 16 << 10;
const headerSize = 48;
const reportSize = 384;
/** Version 3, key type 2 (P-256) and TEE type 0 (SGX). */
const headerStart = "0300020000000000";
const intelVendor = "939a7233f79c4ca9940a0db3957f0607";
/** The type of certification data that holds the PCK chain itself. */
const pemChain = 5;
/** 1.2.840.113741.1.13.1, which marks what a PCK certificate says of its platform. */
const extensionId = "2a864886f84d010d01";

/** What the processor says of one enclave. */
export interface Report {
  readonly raw: Bytes;
  readonly miscSelect: Bytes;
  readonly attributes: Bytes;
  /** Whether the host can read the enclave's memory. */
  readonly debug: boolean;
  readonly measurement: Bytes;
  readonly signer: Bytes;
  readonly product: number;
  readonly version: number;
  /** The report's data, if that is a digest followed by zeros. */
  readonly digest: Bytes | undefined;
}

interface Platform {
  /** Names the kind of platform, and so the TCB info that applies. */
  readonly fmspc: Bytes;
  readonly pceId: Bytes;
  /** The versions of the 16 components. */
  readonly svns: readonly number[];
  readonly pceSvn: number;
}

/** A quote that is well formed. Nothing in it is to be believed yet. */
export interface Quote extends Platform {
  readonly enclave: Report;
  readonly signed: Bytes;
  readonly signature: Bytes;
  readonly key: Bytes;
  /** The quoting enclave's. */
  readonly qe: Report;
  readonly qeSignature: Bytes;
  readonly qeAuth: Bytes;
  /** Certifies the processor's key. The authority issued it, and the root issued that. */
  readonly pck: Certificate;
  readonly authority: Certificate;
  readonly root: Certificate;
}

const littleEndian = (bytes: Bytes): number => bytes.reduceRight((n, b) => n * 256 + b, 0);

function readReport(raw: Bytes): Report {
  const part = (at: number, size: number): Bytes => raw.subarray(at, at + size);
  return {
    raw,
    miscSelect: part(16, 4),
    attributes: part(48, 16),
    debug: (littleEndian(part(48, 1)) & 2) !== 0,
    measurement: part(64, 32),
    signer: part(128, 32),
    product: littleEndian(part(256, 2)),
    version: littleEndian(part(258, 2)),
    digest: part(352, 32).some(Boolean) ? undefined : part(320, 32),
  };
}

/** Returns a way to find the value of the entry whose id is the extension's followed by some arcs. */
function entries(sequence: Der): (...arcs: number[]) => Der {
  const all = Array.from(sequence.each(), (entry) => ({ id: entry.oid(), value: entry.whole() }));
  return (...arcs) => new Der(all.find(({ id }) => id === extensionId + toHex(Uint8Array.from(arcs)))?.value ?? new Uint8Array());
}

function readPlatform(pck: Certificate): Platform {
  const field = entries(Der.of(pck.extensions.get(extensionId) ?? new Uint8Array()));
  const tcb = entries(field(2).enter());
  const fmspc = field(4).content(Tag.octets);
  wellFormed(fmspc.length === 6);
  const svns = Array.from({ length: 16 }, (_, i) => tcb(2, i + 1).smallNumber());
  return { fmspc, pceId: field(3).content(Tag.octets), svns, pceSvn: tcb(2, 17).smallNumber() };
}

function readChain(pem: string): Pick<Quote, "pck" | "authority" | "root"> {
  const block = /(?:\r?\n)*-----BEGIN CERTIFICATE-----\r?\n([^-]*\n)-----END CERTIFICATE-----(?:\r?\n|$)/y;
  const next = (): Certificate => {
    const encoded = block.exec(pem)?.[1];
    if (encoded === undefined) throw new Error("the quote has fewer than three certificates");
    return about("reading the quote's certificates", () => parseCertificate(fromBase64(encoded)));
  };
  return { pck: next(), authority: next(), root: next() };
}

/** Reads an untrusted quote. */
export function parseQuote(untrusted: Uint8Array): Quote {
  if (untrusted.length < headerSize || untrusted.length > maxQuoteBytes)
    throw new Error(`${untrusted.length} bytes cannot be an SGX quote`);
  const bytes = new Uint8Array(untrusted);
  if (toHex(bytes.subarray(0, 8)) !== headerStart) throw new Error("the quote is not SGX, version 3, with an ECDSA P-256 key");
  if (toHex(bytes.subarray(12, 28)) !== intelVendor) throw new Error("the quote is not from Intel's quoting enclave");
  let at = 0;
  const take = (size: number): Bytes => bytes.subarray(at, (at += size));
  const signed = take(headerSize + reportSize);
  const end = littleEndian(take(4)) + at;
  const [signature, key, qe, qeSignature] = [take(64), take(64), take(reportSize), take(64)];
  const qeAuth = take(littleEndian(take(2)));
  const kind = littleEndian(take(2));
  const pem = take(littleEndian(take(4)));
  if (end !== bytes.length || at !== bytes.length) throw new Error("the quote's lengths do not add up");
  if (kind !== pemChain) throw new Error(`the quote has certification data of type ${kind}, and not its PCK certificates`);
  const chain = readChain(fromUtf8(pem));
  const platform = orElse("the PCK certificate's SGX extension is missing or malformed", () => readPlatform(chain.pck));
  const enclave = readReport(signed.subarray(headerSize));
  return { enclave, signed, signature, key, qe: readReport(qe), qeSignature, qeAuth, ...chain, ...platform };
}
