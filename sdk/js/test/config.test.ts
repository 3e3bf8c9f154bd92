import assert from "node:assert/strict";
import { test } from "node:test";

import type { Config, Row } from "../src/api.js";
import { toMillis } from "../src/device/shape.js";
import { open } from "../src/node.js";
import type { Server } from "../src/server.js";
import { setUp } from "./kit.js";

test("a mistake in the config is named", async (t) => {
  const { config } = setUp(t);
  const server = config.server as Server;
  const cases: [object, RegExp][] = [
    [{ server: undefined }, /config\.server must be an object/],
    [{ server: "./device.json" }, /config\.server must be the content of a device\.json/],
    [{ server: { default: server } }, /config\.server has no field "default"/],
    [{ server: { ...server, version: 2 } }, /version must be 1/],
    [{ server: { ...server, trust: { postquantum: true } } }, /trust has no field "postquantum"/],
    [{ schema: "SELECT 1" }, /CREATE TABLE/],
    [{ store: undefined }, /config\.store must name a directory.*\nhint: if a server is rendering/],
    [{ key: new Uint8Array(16) }, /key must be 32 bytes/],
    [{ guardrail: {} }, /no field "guardrail"; it has .*guardrails/],
    [{ guardrails: { maxEpsilon: NaN } }, /maxEpsilon must be a number/],
    [{ guardrails: { maxEpsilon: "1" } }, /maxEpsilon must be a number/],
    [{ guardrails: { models: ["centraldp"] } }, /models\[0\] must be one of/],
    [{ guardrails: { barred: "visits.city" } }, /barred must be an array/],
    [{ guardrails: { barred: ["visits.cty"] } }, /barred column "visits.cty" is not in the schema/],
    [{ attributes: { region: "EU" } }, /attributes\.region must be an array/],
    [{ retention: { visit: "7d" } }, /no table "visit"/],
    [{ retention: { visits: "31d" } }, /at most "30d"/],
    [{ retention: new Map([["visits", "1d"]]) }, /retention must be an object/],
    [{ maxBytes: 1000 }, /at least 262144/],
    [{ schedule: { retry: "soon" } }, /retry must be a duration/],
    [{ schedule: { minPeriod: "2h", maxPeriod: "1h" } }, /maxPeriod is shorter/],
  ];
  for (const [change, message] of cases) await assert.rejects(open({ ...config, ...change }), { kind: "failed", message });
  await assert.rejects(open(undefined as unknown as Config), { kind: "failed" });
  await (await open({ ...config, server: `\uFEFF${JSON.stringify({ ...server, relay: null })}\r\n` })).close();
});

test("durations", () => {
  assert.deepEqual(["500ms", "1.5s", "1d12h", "2w", 7].map(toMillis), [500, 1500, 129_600_000, 1_209_600_000, 7]);
  for (const bad of ["", "7", "1M", "-1h", "1h ago", "x1h", NaN, Infinity, null]) assert.ok(!(toMillis(bad) >= 0), String(bad));
});

test("a bad append stores nothing", async (t) => {
  const device = await open(setUp(t).config);
  const cases: [unknown, RegExp][] = [
    [{ town: "Lagos" }, /no column "town"; it has city, seconds/],
    [{ city: { name: "Lagos" } }, /visits\.city takes/],
    [{ city: ["Lagos"] }, /visits\.city takes/],
    [{ city: "é".repeat(33_000) }, /over the limit of 65536/],
    [new Map([["city", "Lagos"]]), /must be an object/],
    [null, /must be an object/],
  ];
  for (const [row, message] of cases) await assert.rejects(device.append("visits", [{ seconds: 1 }, row as Row]), { message });
  await assert.rejects(device.append("visits", {}, new Date(NaN)), /valid Date/);
  assert.deepEqual(await device.rows("visits"), []);
});

test("a row's type may be an interface, whose fields are checked", async (t) => {
  interface Visit {
    city: string;
    seconds?: number;
  }
  const device = await open(setUp(t).config);
  const visit: Visit = { city: "Lagos" };
  await device.append("visits", visit);
  await device.append("visits", [visit, visit]);
  await device.append("visits", [{ city: "Lima" }, { seconds: 1 }]);
  // @ts-expect-error An object is no cell.
  await assert.rejects(device.append("visits", { city: visit }));
  // @ts-expect-error Nor is it in an array of rows.
  await assert.rejects(device.append("visits", [{ city: visit }]));
  assert.equal((await device.rows("visits")).length, 5);
});
