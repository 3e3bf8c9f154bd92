import type { Bytes } from "../base/bytes.js";

/** A way to the network that shares no connection with another, as far as the platform allows. */
export interface Line {
  /** Resolves with the head of the answer. It follows no redirect, and adds no cookie. */
  send(request: Outgoing): Promise<Incoming>;
  /** Drops its connections, ends the calls under way, and refuses later ones. */
  close(): void;
}

export interface Outgoing {
  readonly url: string;
  readonly headers: Readonly<Record<string, string>>;
  /** A request with a body is a POST, and any other a GET. */
  readonly body?: Bytes;
  /** Ends the request, and the reading of its answer. */
  readonly signal: AbortSignal;
  /** Says that there is another place to try, so that one which drops every packet must not take all the time. */
  readonly hurry?: boolean;
}

/** The caller must read the body to its end, or discard it. */
export interface Incoming {
  readonly status: number;
  /** Returns "" for a field that is absent. */
  header(name: "content-type" | "retry-after"): string;
  /** Returns the next part of the body, or undefined at its end. */
  read(): Promise<Uint8Array | undefined>;
  discard(): void;
}

/** Reads a body, and stops as soon as it has passed a limit. */
export async function readBody(incoming: Incoming, limit: number, count: (bytes: number) => void): Promise<Bytes> {
  // One buffer, because a list of tiny parts would take many times their bytes.
  let body = new Uint8Array();
  let size = 0;
  try {
    for (let part = await incoming.read(); part; size += part.length, part = await incoming.read()) {
      count(part.length);
      if (size + part.length > limit) throw new Error(`the response is larger than ${limit} bytes`);
      if (size + part.length > body.length) {
        const larger = new Uint8Array(Math.min(Math.max(2 * size, size + part.length), limit));
        larger.set(body);
        body = larger;
      }
      body.set(part, size);
    }
  } catch (error) {
    incoming.discard();
    throw error;
  }
  return body.subarray(0, size);
}
