import { sha256 } from "@noble/hashes/sha2.js";
import { randomBytes } from "../../src/base/bytes.js";
import { messageOf } from "../../src/base/errors.js";
import { Route } from "../../src/protocol/route.js";
import { seal } from "../../src/protocol/seal.js";
import { Terms } from "../../src/protocol/terms.js";
import { dayOf } from "../../src/protocol/text.js";
import type { Server } from "../../src/server.js";
import { Connection, UploadRefused } from "../../src/wire/connection.js";
import type { Line } from "../../src/wire/line.js";

/** Some calls that a Go test wants made, under Node or in a page: a whole visit to a server, or one upload to some addresses. */
export type Errand = { Line: string } & ({ Server: Server } | { Server: null; Addresses: string[] });

/** That of a count with no dimension: one key, which is 0. */
const payload = Uint8Array.of(1, 4, 0, 0, 0, 0);

const outcome = (error: unknown): string => (error instanceof UploadRefused ? error.why : `failed: ${messageOf(error)}`);

async function visit(server: Server, connect: (route: Route) => Connection): Promise<string> {
  const terms = Terms.shipped(server, Date.now);
  const anonymous = connect(terms.route());
  const { runs, now } = await anonymous.list(terms.suite, 0);
  const reports = [];
  for (const run of runs) {
    const runId = new Uint8Array(sha256(run.plan));
    reports.push({ runId, sealed: await seal(terms.suite, (await terms.verify(runId, run.keys)).publicKey, runId, payload) });
  }
  const who = { issuer: terms.issuer(dayOf(now)), bearer: server.credential ?? "", installation: randomBytes(16) };
  const tokens = await connect(terms.route()).tokens(who, dayOf(now), 2, 32);
  const said = [`${tokens.length} tokens`];
  for (const token of [...tokens.slice(0, 2), { day: dayOf(now), nonce: randomBytes(16), authenticator: randomBytes(32) }]) {
    said.push(await anonymous.upload(token, reports).then(String, outcome));
  }
  return said.join("; ");
}

/** Says what came of an errand. */
export async function runErrand(errand: Errand, newLine: () => Line): Promise<string> {
  const opened: Connection[] = [];
  const connect = (route: Route): Connection => {
    const connection = new Connection(route, newLine(), AbortSignal.timeout(120_000), () => undefined);
    opened.push(connection);
    return connection;
  };
  try {
    if (errand.Server) return await visit(errand.Server, connect);
    const report = { runId: randomBytes(32), sealed: randomBytes(60) };
    const token = { day: 1, nonce: randomBytes(16), authenticator: randomBytes(32) };
    return String(await connect(Route.direct(errand.Addresses)).upload(token, [report, report]));
  } catch (error) {
    return outcome(error);
  } finally {
    for (const connection of opened) connection.close();
  }
}
