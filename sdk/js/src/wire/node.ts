import http from "node:http";
import https from "node:https";
import type { Incoming, Line, Outgoing } from "./line.js";

/** Prefers the signal's reason to the broken connection that it caused. */
function reasonFor(error: unknown, signal: AbortSignal): Error {
  const reason: unknown = signal.aborted ? signal.reason : error;
  // The failure to reach any of a host's addresses has no message of its own.
  if (reason instanceof AggregateError && reason.message === "") return new Error(reason.errors.map(String).join("; "));
  return reason instanceof Error ? reason : new Error(String(reason));
}

function incoming(response: http.IncomingMessage, signal: AbortSignal): Incoming {
  const parts: AsyncIterator<Uint8Array, undefined> = response[Symbol.asyncIterator]();
  return {
    status: response.statusCode ?? 0,
    header: (name) => response.headers[name] ?? "",
    async read() {
      try {
        const { value } = await parts.next();
        // A body that ends with its connection would look whole when the signal has cut it.
        signal.throwIfAborted();
        return value;
      } catch (error) {
        throw reasonFor(error, signal);
      }
    },
    discard: () => response.destroy(),
  };
}

/** Returns a line for Node, with connections of its own. A hurried request has `patience` to connect. */
export function nodeLine(patience = 2500): Line {
  const plain = new http.Agent({ keepAlive: true });
  // A resumed session would link one connection to the next.
  const secure = new https.Agent({ keepAlive: true, maxCachedSessions: 0, minVersion: "TLSv1.2" });
  let closed = false;

  function send({ url, headers, body, signal, hurry }: Outgoing): Promise<Incoming> {
    return new Promise((resolve, reject) => {
      if (closed) throw new Error("the connection was closed");
      signal.throwIfAborted();
      const target = new URL(url);
      const tls = target.protocol === "https:";
      const request = (tls ? https : http).request(target, { method: body ? "POST" : "GET", headers, agent: tls ? secure : plain });
      // Given to the request, the signal would go on to end its connection when that serves another call.
      const abort = (): void => void request.destroy(new Error("aborted"));
      signal.addEventListener("abort", abort);
      const timer = hurry ? setTimeout(() => request.destroy(new Error("no connection was made in time")), patience) : undefined;
      request.on("socket", (socket) => {
        if (request.reusedSocket) clearTimeout(timer);
        else socket.once(tls ? "secureConnect" : "connect", () => clearTimeout(timer));
      });
      request.on("response", (response) => resolve(incoming(response, signal)));
      request.on("error", (error) => reject(reasonFor(error, signal)));
      request.on("close", () => {
        clearTimeout(timer);
        signal.removeEventListener("abort", abort);
        // An answer that switches protocols gives no other event.
        reject(new Error("the connection closed with no answer"));
      });
      request.end(body);
    });
  }

  return {
    send,
    close() {
      closed = true;
      plain.destroy();
      secure.destroy();
    },
  };
}
