// A client's side of Oblivious HTTP (RFC 9458).
import { hkdf } from "@noble/hashes/hkdf.js";
import { sha256 } from "@noble/hashes/sha2.js";
import { type Bytes, fromHex, join, toUtf8 } from "../base/bytes.js";
import { maxHeadBytes } from "./bhttp.js";
import { algorithms } from "./seal.js";

/** How much larger than its content a sealed message may be. */
export const maxOverhead = maxHeadBytes + 1024;

// The one suite is that of a report's first: DHKEM(X25519, HKDF-SHA256), then HKDF-SHA256 and AES-128-GCM.
const kemId = "0020";
const symmetricId = "00010001";
const keySize = 16;
const nonceSize = 12;

function flawOf(config: string): string | undefined {
  const offers = config.slice(74);
  if (!/^([0-9a-f]{2}){37,}$/.test(config)) return "is not a key configuration in hexadecimal";
  if (config.slice(2, 6) !== kemId) return "is not of X25519";
  if (offers.length !== 2 * parseInt(config.slice(70, 74), 16) || offers.length % 8 !== 0) return "has the wrong length";
  return offers.match(/.{8}/g)?.includes(symmetricId) ? undefined : "does not offer HKDF-SHA256 with AES-128-GCM";
}

/** A sealed request, and the way to open its response. */
export interface Exchange {
  readonly sealed: Bytes;
  open(response: Bytes): Promise<Bytes>;
}

/** What requests are sealed to. */
export class GatewayKey {
  readonly config: string;

  /** Takes a key configuration (section 3.1) in hexadecimal. It may offer other suites too. */
  constructor(config: string) {
    this.config = config.toLowerCase();
    const flaw = flawOf(this.config);
    if (flaw) throw new Error(`the gateway's key ${flaw}\nhint: copy \`relay\` from the device.json that \`pawpaw serve --relay\` writes`);
  }

  /** Encapsulates a request, with HPKE state that no other has. Only a test gives the ephemeral key. */
  async seal(request: Bytes, ephemeral?: CryptoKeyPair): Promise<Exchange> {
    const hpke = algorithms(1);
    const header = fromHex(this.config.slice(0, 2) + kemId + symmetricId);
    const sender = await hpke.createSenderContext({
      recipientPublicKey: await hpke.kem.deserializePublicKey(fromHex(this.config.slice(6, 70))),
      info: join([toUtf8("message/bhttp request\0"), header]),
      ekm: ephemeral,
    });
    const enc = new Uint8Array(sender.enc);
    const secret = new Uint8Array(await sender.export(toUtf8("message/bhttp response"), keySize));
    return { sealed: join([header, enc, new Uint8Array(await sender.seal(request))]), open: (response) => open(enc, secret, response) };
  }
}

/** Follows section 4.4. */
async function open(enc: Bytes, secret: Bytes, response: Bytes): Promise<Bytes> {
  const salt = join([enc, response.subarray(0, keySize)]);
  const derive = (label: string, size: number): Bytes => new Uint8Array(hkdf(sha256, secret, salt, toUtf8(label), size));
  const key = await crypto.subtle.importKey("raw", derive("key", keySize), "AES-GCM", false, ["decrypt"]);
  try {
    return new Uint8Array(
      await crypto.subtle.decrypt({ name: "AES-GCM", iv: derive("nonce", nonceSize) }, key, response.subarray(keySize)),
    );
  } catch {
    throw new Error("the response is not the gateway's answer to this request");
  }
}
