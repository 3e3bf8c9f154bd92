// Intel's two JSON documents: TCB info, version 3, and an enclave identity, version 2.
import { type Bytes, fromHex } from "../../base/bytes.js";
import { exactText, parseTime } from "../text.js";

/** The least versions that earn a status. Intel lists the highest first. */
export interface Level {
  readonly svns: readonly number[];
  readonly pceSvn: number;
  readonly isvSvn: number;
  readonly status: string;
  readonly advisories: readonly string[];
}

/** A field that is left out is zero or empty. */
export interface Document {
  readonly id: string;
  readonly version: number;
  readonly from: number;
  readonly until: number;
  readonly evaluation: number;
  readonly levels: readonly Level[];

  readonly fmspc: Bytes;
  readonly pceId: Bytes;
  readonly tcbType: number;

  readonly miscSelect: Bytes;
  readonly miscSelectMask: Bytes;
  readonly attributes: Bytes;
  readonly attributesMask: Bytes;
  readonly signer: Bytes;
  readonly product: number;
}

type Json = null | boolean | number | string | Json[] | JsonObject;
type JsonObject = { [key in string]?: Json };

const isObject = (value: Json): value is JsonObject => typeof value === "object" && value !== null && !Array.isArray(value);

/**
 * Parses JSON so that it means what it does to Go, which ignores the case of keys, and takes no 1.0 for an integer.
 * So keys come back in lower case, and such a number as false. Readers differ on a key that comes twice, so that is refused.
 */
function parseJson(text: string): Json {
  JSON.parse(text);
  let keys = 0;
  const plain = text.replace(/"(?:[^"\\]|\\.)*"(\s*:)?|-?\d[-+.\deE]*/g, (token, colon: string | undefined) => {
    if (!token.startsWith('"')) return /[.eE]/.test(token) ? "false" : token;
    if (colon === undefined) return token;
    if (/[^\s -~]|\\/.test(token)) throw new Error("a key is not plain ASCII");
    keys++;
    return token.toLowerCase();
  });
  const parsed = JSON.parse(plain, (_, value: Json) => {
    if (isObject(value)) keys -= Object.keys(value).length;
    return value;
  }) as Json;
  if (keys !== 0) throw new Error("an object has a key twice");
  return parsed;
}

function typed<T extends Json>(is: (value: Json) => value is T, empty: T): (value: Json | undefined) => T {
  return (value) => {
    const found = value ?? empty;
    if (!is(found)) throw new Error("a field has the wrong type");
    return found;
  };
}

const object = typed(isObject, {});
const list = typed<Json[]>((value) => Array.isArray(value), []);
const text = typed((value) => typeof value === "string", "");
const number = typed((value): value is number => typeof value === "number" && value >>> 0 === value, 0);
const bytes = (value: Json | undefined): Bytes => fromHex(text(value));

function readLevel(value: Json): Level {
  const level = object(value);
  const tcb = object(level.tcb);
  return {
    svns: list(tcb.sgxtcbcomponents).map((component) => number(object(component).svn)),
    pceSvn: number(tcb.pcesvn),
    isvSvn: number(tcb.isvsvn),
    status: text(level.tcbstatus),
    advisories: list(level.advisoryids).map(text),
  };
}

/** Reads a body whose signature has been verified. */
export function parseDocument(body: Uint8Array): Document {
  const d = object(parseJson(exactText(body)));
  return {
    id: text(d.id),
    version: number(d.version),
    from: parseTime(text(d.issuedate)),
    until: parseTime(text(d.nextupdate)),
    evaluation: number(d.tcbevaluationdatanumber),
    levels: list(d.tcblevels).map(readLevel),
    fmspc: bytes(d.fmspc),
    pceId: bytes(d.pceid),
    tcbType: number(d.tcbtype),
    miscSelect: bytes(d.miscselect),
    miscSelectMask: bytes(d.miscselectmask),
    attributes: bytes(d.attributes),
    attributesMask: bytes(d.attributesmask),
    signer: bytes(d.mrsigner),
    product: number(d.isvprodid),
  };
}
