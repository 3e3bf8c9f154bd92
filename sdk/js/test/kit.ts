import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { TestContext } from "node:test";

import type { Config } from "../src/api.js";

/** Returns a config with a new directory, and a clock that moves only when it is told to. Its server is never asked. */
export function setUp(t: TestContext, more: Partial<Config> = {}) {
  const store = mkdtempSync(join(tmpdir(), "pawpaw-"));
  t.after(() => rmSync(store, { recursive: true, force: true }));
  const clock = { now: Date.parse("2026-03-04T12:00:00Z") };
  const config = {
    server: { version: 1, address: "http://127.0.0.1:1", issuerKey: "", trust: {} },
    schema: "CREATE TABLE visits (city TEXT, seconds INTEGER); CREATE TABLE notes (body TEXT)",
    now: () => clock.now,
    onError: (error) => {
      throw error;
    },
    ...more,
    store,
  } satisfies Config;
  return { config, clock };
}
