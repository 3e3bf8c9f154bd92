import { messageOf } from "../base/errors.js";
import type { Incoming, Line, Outgoing } from "./line.js";

/** The pace of a slow uplink, in bytes a millisecond. */
const slowUplink = 16;

/** A browser does not tell a page why a request failed. */
function unanswered(cause: unknown): Error {
  const origin = "location" in globalThis ? location.origin : "ORIGIN";
  return new Error(
    `no answer came, or the browser withheld it for lack of CORS headers (${messageOf(cause)})\n` +
      `hint: the server, relay or mirror must allow this page's origin: run it with --allow-origin ${origin}\n` +
      "hint: a content security policy must have its address in connect-src",
    { cause },
  );
}

/**
 * Returns a line for browsers. The browser picks the connection, so two lines may share one.
 * Nor does it say when it has connected. So a hurried request has `patience` for the head of its answer, and time to send its body.
 */
export function fetchLine(patience = 5000): Line {
  const underWay = new Set<AbortController>();
  let closed: Error | undefined;

  async function send({ url, headers, body, signal, hurry }: Outgoing): Promise<Incoming> {
    if (closed) throw closed;
    signal.throwIfAborted();
    const call = new AbortController();
    const abort = (): void => call.abort(signal.reason);
    const release = (): void => {
      signal.removeEventListener("abort", abort);
      underWay.delete(call);
    };
    signal.addEventListener("abort", abort);
    underWay.add(call);
    const wait = patience + (body?.length ?? 0) / slowUplink;
    const timer = hurry ? setTimeout(() => call.abort(new Error("no answer came in time")), wait) : undefined;
    try {
      const response = await fetch(url, {
        method: body ? "POST" : "GET",
        headers,
        body,
        signal: call.signal,
        credentials: "omit",
        referrerPolicy: "no-referrer",
        cache: "no-store",
        redirect: "manual",
      });
      const reader = response.body?.getReader();
      return {
        // A browser hides which kind of redirect it was.
        status: response.type === "opaqueredirect" ? 302 : response.status,
        header: (name) => response.headers.get(name) ?? "",
        async read() {
          const part = (await reader?.read())?.value;
          if (!part) release();
          return part;
        },
        discard() {
          release();
          call.abort();
        },
      };
    } catch (error) {
      release();
      call.signal.throwIfAborted();
      throw unanswered(error);
    } finally {
      clearTimeout(timer);
    }
  }

  return {
    send,
    close() {
      closed = new Error("the connection was closed");
      for (const call of underWay) call.abort(closed);
    },
  };
}
