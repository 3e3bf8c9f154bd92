import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer, type RequestListener } from "node:http";
import { type AddressInfo, createServer as createListener } from "node:net";
import { buffer } from "node:stream/consumers";
import { test, type TestContext } from "node:test";
import { ristretto255 } from "@noble/curves/ed25519.js";
import { toHex } from "../src/base/bytes.js";
import { Route } from "../src/protocol/route.js";
import { Issuer } from "../src/protocol/token.js";
import { Connection, download, UploadRefused } from "../src/wire/connection.js";
import { fetchLine } from "../src/wire/fetch.js";
import { nodeLine } from "../src/wire/node.js";

const gatewayKey = `010020${"09".repeat(32)}000400010001`;
const token = { day: 1, nonce: new Uint8Array(16), authenticator: new Uint8Array(32) };
const never = new AbortController().signal;
const uncounted = (): undefined => undefined;

async function serve(t: TestContext, answer: RequestListener): Promise<string> {
  const server = createServer(answer).listen(0, "127.0.0.1");
  t.after(() => server.close().closeAllConnections());
  await once(server, "listening");
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
}

const answering =
  (status: number, type = "application/proto", body: Uint8Array | string = ""): RequestListener =>
  (_, response) =>
    response.writeHead(status, { "content-type": type }).end(body);

const endless =
  (status: number): RequestListener =>
  (_, response) => {
    const more = (): void => void response.write(new Uint8Array(32 << 10));
    response.writeHead(status, { "content-type": "application/proto" }).on("drain", more);
    response.write(new Uint8Array(128 << 10));
  };

for (const newLine of [nodeLine, fetchLine]) {
  const connect = (t: TestContext, route: Route, signal = never, count: (bytes: number) => void = uncounted): Connection => {
    const connection = new Connection(route, newLine(60_000), signal, count);
    t.after(() => connection.close());
    return connection;
  };

  test(`${newLine.name}: an endless body is cut off and counted`, async (t) => {
    const [good, bad] = [await serve(t, endless(200)), await serve(t, endless(500))];
    for (const [route, limit, error] of [
      [Route.direct([good]), 200_000, /larger than 200000 bytes/],
      [Route.direct([good]), NaN, /larger than 65536 bytes/],
      [Route.direct([good]), Infinity, /larger than 16777216 bytes/],
      [Route.direct([bad]), 0, /status 500/],
      [Route.relayed([good], gatewayKey), 0, /larger than 99328 bytes/],
    ] as const) {
      let bytes = 0;
      await assert.rejects(connect(t, route, never, (n) => (bytes += n)).list(1, limit), error);
      assert.ok(bytes > 65536, `${bytes} bytes were counted`);
    }
    await assert.rejects(download(newLine(), good, never, uncounted), /larger than 65536 bytes/);
  });

  test(`${newLine.name}: the signal, or closing, ends a silence before or inside an answer`, async (t) => {
    for (const head of [false, true]) {
      for (const closing of [false, true]) {
        const control = new AbortController();
        const stop = (): void => (closing ? connection.close() : control.abort(new Error("time is up")));
        const silent = await serve(t, (_, response) => {
          if (head) response.writeHead(200, { "content-type": "application/proto" }).write("\x10");
          else stop();
        });
        // The request's body has two bytes, and the answer's one.
        const connection = connect(t, Route.direct([silent]), control.signal, (bytes) => bytes === 1 && setImmediate(stop));
        await assert.rejects(connection.list(1, 0), closing ? Error : /time is up/);
        await assert.rejects(connection.list(1, 0), closing ? /was closed/ : /time is up/);
      }
    }
  });

  test(`${newLine.name}: no redirect is followed, and every call starts at the first place`, async (t) => {
    const visits: string[] = [];
    const place = (name: string, answer: RequestListener): Promise<string> =>
      serve(t, (request, response) => {
        visits.push(name);
        answer(request, response);
      });
    const lure = await place("lure", answering(200));
    const moved = await place("moved", (_, response) => response.writeHead(307, { location: lure }).end());
    const dead = await place("dead", (request) => request.destroy());
    const connection = connect(t, Route.direct([moved, dead, await place("live", answering(200, undefined, "\x10\x07"))]));
    assert.deepEqual([(await connection.list(1, 0)).now, (await connection.list(1, 0)).now], [7, 7]);
    await assert.rejects(download(newLine(), moved, never, uncounted), /status 307/);
    assert.equal(visits.join(" "), "moved dead live moved dead live moved");
    await assert.rejects(connect(t, Route.direct([moved, dead])).list(1, 0), /no place answers; http.*: status 307; http/);
  });

  test(`${newLine.name}: a place that never connects leaves time for the next`, async (t) => {
    // It takes the TCP connection, and never answers the TLS handshake.
    const mute = createListener((socket) => {
      socket.on("error", () => undefined);
      t.after(() => socket.destroy());
    }).listen(0, "127.0.0.1");
    t.after(() => mute.close());
    await once(mute, "listening");
    const route = Route.direct([`https://127.0.0.1:${(mute.address() as AddressInfo).port}`, await serve(t, answering(200))]);
    const connection = new Connection(route, newLine(50), never, uncounted);
    t.after(() => connection.close());
    assert.deepEqual((await connection.list(1, 0)).runs, []);
  });

  test(`${newLine.name}: an answer that switches protocols is a failure`, async (t) => {
    const address = await serve(t, ({ socket }) => socket.write("HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\n"));
    await assert.rejects(connect(t, Route.direct([address])).list(1, 0));
  });

  test(`${newLine.name}: a relay's own word refuses nothing, and two relays get different bytes`, async (t) => {
    const upload = async (...answers: RequestListener[]): Promise<unknown> => {
      const relays = await Promise.all(answers.map((answer) => serve(t, answer)));
      const refusal = (error: unknown): string => (error instanceof UploadRefused ? error.why : String(error));
      return connect(t, Route.relayed(relays, gatewayKey)).upload(token, []).catch(refusal);
    };
    assert.match(String(await upload(answering(401, "application/json", '{"code":"unauthenticated"}'))), /the relay answered 401$/);
    assert.match(String(await upload(answering(400))), /if the gateway's key is not the server's/);
    assert.match(String(await upload(answering(200, "message/ohttp-res", new Uint8Array(64)))), /not the gateway's answer/);
    assert.equal(await upload(answering(413)), "too large");
    const heard = new Set<string>();
    const gone: RequestListener = (request, response) => {
      void buffer(request).then((body) => response.writeHead(404).end(String(heard.add(toHex(body)).size)));
    };
    assert.match(String(await upload(gone, gone)), /no place answers/);
    assert.equal(heard.size, 2);
  });

  test(`${newLine.name}: a mirror's file comes whole, and a bad credential stays out of the error`, async (t) => {
    const file = Uint8Array.from({ length: 64 << 10 }, (_, i) => i % 251);
    const address = await serve(t, answering(200, "text/plain", file));
    assert.deepEqual(await download(newLine(), address, never, uncounted), file);
    const who = { issuer: new Issuer(ristretto255.Point.BASE.toHex()), bearer: "hidden\nword" };
    await assert.rejects(connect(t, Route.direct([address])).tokens(who, 1, 1, 1), /^Error: the credential has a character[\w ]+$/);
  });
}
