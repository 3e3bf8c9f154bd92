// One unary Connect call, straight to the server or through a relay.
import { type Bytes, fromUtf8 } from "../base/bytes.js";
import { messageOf } from "../base/errors.js";
import { pathUnder } from "../protocol/address.js";
import { encodeRequest, parseResponse } from "../protocol/bhttp.js";
import { type GatewayKey, maxOverhead } from "../protocol/ohttp.js";
import type { Route } from "../protocol/route.js";
import { quoted } from "../protocol/text.js";
import { type Incoming, type Line, readBody } from "./line.js";

/** Bounds every response but the list of runs. */
export const smallResponse = 64 << 10;
const protoType = "application/proto";

/** Connect's codes for a failure that names none. */
const codeOfStatus: Partial<Record<number, string>> = {
  400: "internal",
  401: "unauthenticated",
  403: "permission_denied",
  404: "unimplemented",
  429: "unavailable",
  502: "unavailable",
  503: "unavailable",
  504: "unavailable",
};

/** An answer with a status other than 200. */
export class CallError extends Error {
  override readonly name = "CallError";

  constructor(
    readonly status: number,
    /** Connect's, such as "unauthenticated". */
    readonly code: string,
    message: string,
  ) {
    super(`${code}: ${message}`);
  }
}

/** What the calls of one connection share. */
export interface Way {
  readonly route: Route;
  readonly line: Line;
  readonly signal: AbortSignal;
  readonly count: (bytes: number) => void;
}

export interface Call {
  readonly path: string;
  readonly body: Bytes;
  /** Bounds the response. */
  readonly limit: number;
  readonly bearer?: string;
}

interface Answer {
  readonly status: number;
  readonly type: string;
  readonly body: Bytes;
}

/** Reports whether an answer plainly comes from something else than a server or a relay that works. */
function absent(incoming: Incoming): boolean {
  const { status } = incoming;
  if (status === 200) return incoming.header("content-type").startsWith("text/"); // such as the page of a parked domain
  if (status === 503) return incoming.header("retry-after") === "";
  return (status >= 300 && status < 400) || [404, 405, 410, 421, 501, 502, 504].includes(status);
}

/**
 * Makes an attempt at each place in turn, until one is there. Nothing is remembered for the next call:
 * a server that could steer one device to a second place could link its request for tokens to its upload.
 */
async function first<T extends { incoming: Incoming }>(way: Way, attempt: (place: string, hurry: boolean) => Promise<T>): Promise<T> {
  const { places } = way.route;
  const failures = ["no place answers"];
  for (const [i, place] of places.entries()) {
    way.signal.throwIfAborted();
    try {
      const made = await attempt(place, i < places.length - 1);
      if (places.length === 1 || !absent(made.incoming)) return made;
      made.incoming.discard();
      failures.push(`${place}: status ${made.incoming.status}`);
    } catch (error) {
      if (places.length === 1 || way.signal.aborted) throw error;
      failures.push(`${place}: ${messageOf(error)}`);
    }
  }
  throw new Error(failures.join("; "));
}

function post({ line, signal, count }: Way, url: string, headers: Record<string, string>, body: Bytes, hurry: boolean): Promise<Incoming> {
  count(body.length);
  return line.send({ url, headers, body, signal, hurry });
}

/** No other field goes in, so nothing tells one device or SDK from another. Above all there is no deadline, which calls would share. */
function headersOf({ bearer }: Call): Record<string, string> {
  if (!bearer) return { "content-type": protoType };
  const authorization = `Bearer ${bearer}`.trim();
  // The platform's own error would quote the secret.
  if (/[^ -~]/.test(authorization)) throw new Error("the credential has a character that is not printable ASCII");
  return { "content-type": protoType, authorization };
}

async function direct(way: Way, call: Call): Promise<Answer> {
  const headers = headersOf(call);
  const { incoming } = await first(way, async (address, hurry) => ({
    incoming: await post(way, pathUnder(address, call.path), headers, call.body, hurry),
  }));
  const { status } = incoming;
  // The status of a failure stands even if its body cannot be read.
  const body = await (status === 200
    ? readBody(incoming, call.limit, way.count)
    : readBody(incoming, smallResponse, way.count).catch(() => new Uint8Array()));
  return { status, type: incoming.header("content-type"), body };
}

async function relayed(way: Way, gateway: GatewayKey, call: Call): Promise<Answer> {
  const request = encodeRequest(call.path, Object.entries(headersOf(call)), call.body);
  const { incoming, exchange } = await first(way, async (relay, hurry) => {
    // Sealed for each relay, so that two of them cannot match their requests.
    const exchange = await gateway.seal(request);
    return { exchange, incoming: await post(way, relay, { "content-type": "message/ohttp-req" }, exchange.sealed, hurry) };
  });
  if (incoming.status !== 200) {
    incoming.discard();
    // This was not sealed, and so may be the relay's invention. No report counts as refused for it, and no token as bad.
    const why = [400, 422].includes(incoming.status) ? ", as it does if the gateway's key is not the server's" : "";
    throw new CallError(incoming.status === 413 ? 413 : 503, "unavailable", `the relay answered ${incoming.status}${why}`);
  }
  const { status, header, content } = parseResponse(await exchange.open(await readBody(incoming, call.limit + maxOverhead, way.count)));
  if (content.length > call.limit) throw new Error(`the response is larger than ${call.limit} bytes`);
  return { status, type: header.find(([name]) => name === "content-type")?.[1] ?? "", body: content };
}

function jsonIn({ type, body }: Answer): { code?: unknown; message?: unknown } {
  try {
    return /^application\/json(; charset=utf-8)?$/.test(type) ? { ...(JSON.parse(fromUtf8(body)) as object) } : {};
  } catch {
    return {};
  }
}

function failure(answer: Answer): CallError {
  const { status } = answer;
  const { code, message } = jsonIn(answer);
  return new CallError(
    status,
    typeof code === "string" && /^[a-z_]{1,20}$/.test(code) ? code : (codeOfStatus[status] ?? "unknown"),
    typeof message === "string" ? message.slice(0, 500) : `the answer has the status ${status}`,
  );
}

/** Returns the encoded response to a call. */
export async function unary(way: Way, call: Call): Promise<Bytes> {
  const answer = await (way.route.gateway ? relayed(way, way.route.gateway, call) : direct(way, call));
  if (answer.status !== 200) throw failure(answer);
  if (answer.type !== protoType) throw new Error(`the answer is of the type ${quoted(answer.type)}, so it is not a Pawpaw server's`);
  return answer.body;
}
