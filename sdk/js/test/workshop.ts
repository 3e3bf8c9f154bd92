import type { TestContext } from "node:test";

import { create, toBinary } from "@bufbuild/protobuf";
import type { Config } from "../src/api.js";
import { toUtf8, type Bytes } from "../src/base/bytes.js";
import { day, hour } from "../src/base/time.js";
import { dialect } from "../src/checkin/job.js";
import type { Workshop } from "../src/checkin/work.js";
import { checkConfig } from "../src/device/settings.js";
import { ListRunsResponseSchema } from "../src/gen/pawpaw/device/v1/device_pb.js";
import { openFiles } from "../src/platform/files-node.js";
import { Ledger } from "../src/store/ledger.js";
import { openVault } from "../src/store/open.js";
import type { Line } from "../src/wire/line.js";
import { setUp } from "./kit.js";
import { planOf } from "./plans.js";

/** The base points of ristretto255 and X25519. */
const issuerKey = "e2f2ae0a6abc4e71a884a961c500515f58e30b6aa582dd8db6a65945e08d2d76";
export const publicKey = Uint8Array.from({ length: 32 }, (_, i) => (i === 0 ? 9 : 0));

export const countPlan = (name: string, sql = "SELECT 1 FROM visits"): Bytes => planOf({ name, queryId: toUtf8(name), sql });

/** Returns all that a check-in's steps need, on a real store. It has tokens, and no run is due. Its server only lists `plans`. */
export async function setUpShop(t: TestContext, more: Partial<Config> = {}) {
  const trust = { simulated: { key: "00".repeat(32), measurements: ["00".repeat(32)] } };
  const server = { version: 1, address: "http://127.0.0.1:1", issuerKey, trust } as const;
  const { config, clock } = setUp(t, { server, guardrails: { models: ["noDP"], sqlTime: "1m" }, schedule: { runLimit: "2m" }, ...more });
  const settings = checkConfig(config, String);
  const vault = await openVault(await openFiles(settings.store), undefined);
  const ledger = new Ledger(vault);
  await ledger.change((s) => {
    Object.assign(s.timetable, { seen: clock.now, due: clock.now + hour });
    s.tokens = Array.from({ length: 20 }, () => ({ day: Math.floor(clock.now / day), nonce: "", authenticator: "" }));
  });
  const plans: Bytes[] = [];
  const send: Line["send"] = () => {
    const list = create(ListRunsResponseSchema, { now: BigInt(clock.now), runs: plans.map((plan) => ({ plan })) });
    const parts = [toBinary(ListRunsResponseSchema, list)];
    return Promise.resolve({
      status: 200,
      header: () => "application/proto",
      read: () => Promise.resolve(parts.pop()),
      discard: () => undefined,
    });
  };
  const shop: Workshop = {
    job: { dialect, steps: "due", settings, keys: vault.keys, wasm: "", ahead: 0 },
    vault,
    now: () => clock.now,
    ask: () => Promise.resolve(true),
    openShelf: openFiles,
    line: () => ({ send, close: () => undefined }),
    // An empty module.
    load: () => Promise.resolve(Uint8Array.of(0, 0x61, 0x73, 0x6d, 1, 0, 0, 0)),
    spawn: () => {
      throw new Error("this test starts no worker");
    },
    say: () => undefined,
  };
  return { shop, settings, vault, ledger, clock, plans };
}
