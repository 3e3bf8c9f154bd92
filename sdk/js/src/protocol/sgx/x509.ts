// Certificates and revocation lists (RFC 5280) as Intel makes them: version 3 and 2, with ECDSA, P-256 and SHA-256.
import { type Bytes, equal, fromUtf8, join, toHex } from "../../base/bytes.js";
import { Der, Tag, wellFormed } from "./der.js";

const ecdsaWithSha256 = "300a06082a8648ce3d040302";
const p256Key = "301306072a8648ce3d020106082a8648ce3d030107";
const commonName = "550403";
const keyUsage = "551d0f";
const basicConstraints = "551d13";

/** The bits of a key's usage that let it sign certificates and lists. */
export const Usage = { certificates: 0x04, lists: 0x02 } as const;

/** What a certificate and a list both have. */
export interface Issued {
  readonly signed: Bytes;
  /** r and s, 32 bytes each. */
  readonly signature: Bytes;
  readonly issuer: Bytes;
  readonly from: number;
  readonly until: number;
}

export interface Certificate extends Issued {
  readonly raw: Bytes;
  /** In hexadecimal. */
  readonly serial: string;
  readonly subject: Bytes;
  readonly commonName: string;
  /** x and y, 32 bytes each. */
  readonly key: Bytes;
  readonly isAuthority: boolean;
  readonly usage: number;
  /** By the hexadecimal of their identifiers. */
  readonly extensions: ReadonlyMap<string, Bytes>;
  /** Whether it has a critical extension that nothing here obeys. */
  readonly unhandled: boolean;
}

export interface RevocationList extends Issued {
  readonly serials: ReadonlySet<string>;
}

function expect(der: Der, algorithm: string): void {
  if (toHex(der.whole()) !== algorithm) throw new Error("it does not use ECDSA with P-256 and SHA-256");
}

function readSigned(raw: Bytes): { signed: Bytes; signature: Bytes } {
  const outer = Der.of(raw);
  const signed = outer.whole(Tag.sequence);
  expect(outer, ecdsaWithSha256);
  const pair = Der.of(outer.bitBytes());
  const signature = new Uint8Array(64);
  for (const end of [32, 64]) {
    const half = pair.natural();
    wellFormed(half.length <= 32);
    signature.set(half, end - half.length);
  }
  pair.end();
  outer.end();
  return { signed, signature };
}

function commonNameIn(name: Bytes): string {
  let last = "";
  for (const part of Der.of(name).each(Tag.set)) {
    for (const attribute of part.each()) {
      if (attribute.oid() === commonName) last = fromUtf8(attribute.content(attribute.at(Tag.utf8) ? Tag.utf8 : Tag.printable));
    }
  }
  return last;
}

function readExtensions(list: Bytes): Pick<Certificate, "extensions" | "unhandled" | "isAuthority" | "usage"> {
  const extensions = new Map<string, Bytes>();
  let unhandled = false;
  for (const extension of Der.of(list).each()) {
    const id = extension.oid();
    if (extension.flag() && id !== keyUsage && id !== basicConstraints) unhandled = true;
    wellFormed(!extensions.has(id));
    extensions.set(id, extension.content(Tag.octets));
    extension.end();
  }
  const constraints = extensions.get(basicConstraints);
  const usage = extensions.get(keyUsage);
  return {
    extensions,
    unhandled,
    isAuthority: constraints !== undefined && Der.of(constraints).flag(),
    usage: usage ? (new Der(usage).content(Tag.bits)[1] ?? 0) : 0xff,
  };
}

export function parseCertificate(bytes: Uint8Array): Certificate {
  const raw = new Uint8Array(bytes);
  const { signed, signature } = readSigned(raw);
  const body = Der.of(signed);
  wellFormed(toHex(body.content(Tag.explicit)) === "020102");
  const serial = toHex(body.natural());
  expect(body, ecdsaWithSha256);
  const issuer = body.whole(Tag.sequence);
  const validity = body.enter();
  const [from, until] = [validity.time(), validity.time()];
  const subject = body.whole(Tag.sequence);
  const keyInfo = body.enter();
  expect(keyInfo, p256Key);
  const point = keyInfo.bitBytes();
  wellFormed(point.length === 65 && point[0] === 4);
  const extensions = readExtensions(body.content(Tag.explicit + 3));
  for (const der of [validity, keyInfo, body]) der.end();
  return {
    raw,
    signed,
    signature,
    serial,
    issuer,
    from,
    until,
    subject,
    commonName: commonNameIn(subject),
    key: point.subarray(1),
    ...extensions,
  };
}

export function parseRevocationList(bytes: Uint8Array): RevocationList {
  const { signed, signature } = readSigned(new Uint8Array(bytes));
  const body = Der.of(signed);
  wellFormed(body.smallNumber() === 1);
  expect(body, ecdsaWithSha256);
  const issuer = body.whole(Tag.sequence);
  const [from, until] = [body.time(), body.time()];
  const serials = new Set(body.at(Tag.sequence) ? Array.from(body.enter().each(), (entry) => toHex(entry.natural())) : []);
  if (body.more()) body.content(Tag.explicit);
  body.end();
  return { signed, signature, issuer, from, until, serials };
}

/** Verifies r and s under x and y. A key that is not on the curve verifies nothing. */
export async function signedBy(key: Uint8Array, message: Uint8Array, signature: Uint8Array): Promise<boolean> {
  const algorithm = { name: "ECDSA", namedCurve: "P-256", hash: "SHA-256" };
  const point = await crypto.subtle.importKey("raw", join([Uint8Array.of(4), key]), algorithm, false, ["verify"]).catch(() => undefined);
  if (point === undefined || signature.length !== 64) return false;
  return crypto.subtle.verify(algorithm, point, new Uint8Array(signature), new Uint8Array(message));
}

/** Reports whether an authority that may sign such things has signed this one. */
export async function issuedBy(authority: Certificate, usage: number, issued: Issued): Promise<boolean> {
  const entitled = authority.isAuthority && (authority.usage & usage) !== 0 && equal(issued.issuer, authority.subject);
  return entitled && signedBy(authority.key, issued.signed, issued.signature);
}
