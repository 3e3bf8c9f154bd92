import assert from "node:assert/strict";
import { mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { test } from "node:test";

import type { Device } from "../src/api.js";
import { fromUtf8, toHex, toUtf8 } from "../src/base/bytes.js";
import { day, hour } from "../src/base/time.js";
import { open, repair } from "../src/node.js";
import { explained } from "../src/platform/disk-node.js";
import { openFiles } from "../src/platform/files-node.js";
import { NoteWriter, openNote } from "../src/store/notes.js";
import { openVault } from "../src/store/open.js";
import { setUp } from "./kit.js";

const seconds = async (device: Device) => (await device.rows("visits")).map(({ row }) => row.seconds);

const filesIn = (dir: string) =>
  readdirSync(dir, { recursive: true, encoding: "utf8" }).filter((name) => statSync(join(dir, name)).isFile());

const sizeOf = (dir: string) => filesIn(dir).reduce((n, name) => n + statSync(join(dir, name)).size, 0);

const manifestOf = (dir: string) => join(dir, filesIn(dir).find((name) => name.endsWith(".json")) ?? "");

const recordsOf = (dir: string) => Object.entries(JSON.parse(readFileSync(manifestOf(dir), "utf8")) as Record<string, string>);

test("rows keep their order and their values, through tidying and a change of schema", async (t) => {
  const { config } = setUp(t);
  let device = await open(config);
  const numbers = Array.from({ length: 600 }, (_, i) => i);
  // Nobody waits for these but close, and some are too large for the key stream that is ready.
  for (const n of numbers) void device.append("visits", { seconds: n, city: "x".repeat(n % 100 === 0 ? 60_000 : 10) });
  await device.close();
  device = await open({ ...config, schema: "CREATE TABLE Visits (extra, SECONDS INTEGER DEFAULT 5)" });
  await device.append("visits", { extra: -(2n ** 63n) });
  const rows = (await device.rows("visits")).map(({ row }) => row);
  assert.deepEqual(rows, [...numbers.map((n) => ({ extra: null, SECONDS: n })), { extra: -(2n ** 63n), SECONDS: undefined }]);
});

test("a burst of appends takes few writes", async (t) => {
  const vault = await openVault(await openFiles(setUp(t).config.store), undefined);
  const writer = new NoteWriter(vault);
  await writer.prepare();
  const lines = Array.from({ length: 3000 }, (_, i) => String(i).padEnd(400));
  await Promise.all(lines.map((line) => writer.add(toUtf8(line))));
  const notes = [...(await vault.shelf.notes()).values()];
  assert.ok(notes.length < 100, `${notes.length} notes`);
  const opened = await Promise.all(notes.map(async (note) => fromUtf8((await openNote(vault, note)) ?? new Uint8Array())));
  assert.deepEqual(opened.join("\n").split("\n"), lines);
});

test("the owner's controls take effect in the order of the calls, though nobody waits", async (t) => {
  const device = await open(setUp(t).config);
  // The last of these do not fit the key stream that is ready.
  const burst = (n: number) => Array.from({ length: 5 }, () => device.append("visits", { seconds: n, city: "x\n".repeat(5000) }));
  const calls = [
    burst(1),
    device.forget(),
    burst(2),
    device.setOptedOut(true),
    burst(3),
    device.setOptedOut(false),
    burst(4),
    device.setOptedOut(true),
  ];
  assert.deepEqual(await Promise.all([seconds(device), device.optedOut()]), [[2, 2, 2, 2, 2, 4, 4, 4, 4, 4], true]);
  await Promise.all(calls.flat());
});

test("others' files in the directory are left alone", async (t) => {
  const { config } = setUp(t);
  const others = ["notes/todo.txt", "notes/2024/plan.txt", "records/1 song.mp3", "records/9 lives.json"];
  for (const name of others) {
    mkdirSync(dirname(join(config.store, name)), { recursive: true });
    writeFileSync(join(config.store, name), name);
  }
  const device = await open(config);
  await device.append("visits", { seconds: 1 });
  assert.deepEqual(await seconds(device), [1]);
  await device.forget();
  for (const name of others) assert.equal(readFileSync(join(config.store, name), "utf8"), name);
});

test("an open device goes on with the store that has replaced its own", async (t) => {
  const { config } = setUp(t);
  const [writer, reader] = [await open(config), await open(config)];
  await writer.append("visits", { seconds: 1 });
  rmSync(config.store, { recursive: true });
  await (await open(config)).append("visits", { seconds: 2 });
  await writer.append("visits", { seconds: 3 });
  assert.deepEqual(await seconds(reader), [2, 3]);
});

test("a repair makes a store usable after its key has been emptied", async (t) => {
  const { config } = setUp(t);
  await open(config);
  writeFileSync(join(config.store, "key"), "");
  await assert.rejects(open(config), { kind: "wrong key" });
  await repair(config);
  assert.equal((await (await open(config)).budgetLeft()).epsilon, 0);
});

test("rows are hidden when their retention ends, and then deleted", async (t) => {
  const { config, clock } = setUp(t, { retention: { visits: "1d" } });
  const device = await open(config);
  await device.append("visits", { seconds: 0 }, new Date(clock.now - day));
  await device.append("visits", { seconds: 1, city: "x".repeat(20_000) });
  clock.now += 23.5 * hour;
  await device.append("visits", { seconds: 2 });
  assert.deepEqual(await seconds(device), [1, 2]);
  clock.now += 0.5 * hour;
  assert.deepEqual(await seconds(device), [2]);
  assert.ok(sizeOf(config.store) > 20_000);
  clock.now += hour;
  await device.append("notes", {});
  assert.ok(sizeOf(config.store) < 5000);
  assert.deepEqual(await seconds(device), [2]);
});

test("a clock that leaps and returns deletes no row, and one that goes back keeps none longer", async (t) => {
  const { config, clock } = setUp(t, { retention: { visits: "2d" } });
  const device = await open(config);
  await device.append("visits", { seconds: 1 });
  clock.now += 365 * day;
  await device.append("visits", { seconds: 2 });
  assert.deepEqual(await seconds(device), [2]);
  clock.now -= 365 * day;
  await device.append("notes", {});
  assert.deepEqual(await seconds(device), [1, 2]);
  clock.now -= 100 * day;
  for (let i = 0; i < 3; i++, clock.now += day) await device.append("notes", {});
  assert.deepEqual(await seconds(device), []);
});

test("past the cap, the rows stored first go", async (t) => {
  const { config } = setUp(t, { maxBytes: 256 << 10 });
  const device = await open(config);
  for (let i = 0; i < 100; i++) await device.append("visits", { seconds: i, city: "x".repeat(10_000) });
  const kept = await seconds(device);
  assert.ok(kept.length >= 22 && sizeOf(config.store) < (256 + 128 + 16) << 10, `${kept.length} rows take ${sizeOf(config.store)} bytes`);
  assert.deepEqual(
    kept,
    kept.map((_, i) => 100 - kept.length + i),
  );
});

test("no block of key stream is used twice, and a damaged note is left out", async (t) => {
  const vault = await openVault(await openFiles(setUp(t).config.store), undefined);
  const writer = new NoteWriter(vault);
  for (let i = 0; i < 60; i++) await writer.add(new Uint8Array((i * i * 11) % 34_000));
  const notes = [...(await vault.shelf.notes()).values()];
  const blocks = notes.flatMap((note) => toHex(note.subarray(32)).match(/.{32}/g) ?? []);
  assert.equal(new Set(blocks).size, blocks.length);
  for (const [i, note] of notes.entries()) {
    assert.deepEqual(await openNote(vault, note), new Uint8Array((i * i * 11) % 34_000));
    assert.equal(await openNote(vault, note.slice(0, -1)), undefined);
  }
});

test("of many who change one record, exactly one wins each time", async (t) => {
  const { store } = setUp(t).config;
  const writers = await Promise.all(Array.from({ length: 4 }, () => openFiles(store)));
  await Promise.all(
    writers.map(async (shelf) => {
      for (let won = 0; won < 8;) {
        const [count, copy] = await shelf.read(["count", "copy"]);
        assert.deepEqual(count, copy);
        const next = Uint8Array.of((count?.[0] ?? 0) + 1);
        if (await shelf.swap("count", count, new Map(Object.entries({ count: next, copy: next })))) won++;
      }
    }),
  );
  assert.deepEqual(await writers[0]?.read(["count"]), [Uint8Array.of(32)]);
  assert.equal(filesIn(store).length, 3);
});

test("damage to any file is noticed, and a repair keeps what it can and refunds nothing", async (t) => {
  const damages = [rmSync, (path: string) => writeFileSync(path, ""), (path: string) => writeFileSync(path, readFileSync(path).reverse())];
  for (const [record, rows, epsilon] of [
    ["page", [], 10],
    ["index", [], 10],
    ["book", [1], 0],
    ["state", [1], 0],
    ["store", [], 0],
    ["manifest", [], 0],
  ] as const) {
    for (const damage of damages) {
      const { config } = setUp(t);
      let device = await open(config);
      await device.append("visits", { seconds: 1 });
      await device.setOptedOut(true);
      const file = recordsOf(config.store).find(([name]) => name.startsWith(record))?.[1];
      damage(file ? join(config.store, "records", file) : manifestOf(config.store));
      await assert.rejects(
        open(config).then((d) => d.rows("visits").then(() => d.history())),
        { kind: "damaged" },
        record,
      );
      await repair(config);
      device = await open(config);
      assert.deepEqual(
        [await seconds(device), (await device.budgetLeft()).epsilon, await device.optedOut()],
        [rows, epsilon, true],
        record,
      );
    }
  }
});

test("a store of a later version is refused and left alone", async (t) => {
  const { config } = setUp(t);
  const shelf = await openFiles(config.store);
  await shelf.swap("store", undefined, new Map([["store", toUtf8('{"version": 2}')]]));
  for (const use of [open, repair]) await assert.rejects(use(config), { kind: "failed", message: /has version 2/ });
  assert.deepEqual(await shelf.names(), ["store"]);
});

test("a store of version 1 opens whole", async (t) => {
  const { config, clock } = setUp(t, { schema: "CREATE TABLE visits (city TEXT, seconds INTEGER, email TEXT)" });
  const files = JSON.parse(readFileSync(new URL("store-1.json", import.meta.url), "utf8")) as Record<string, string>;
  mkdirSync(join(config.store, "notes"));
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(config.store, name)), { recursive: true });
    writeFileSync(join(config.store, name), content, "base64");
  }
  clock.now += hour;
  const device = await open(config);
  assert.deepEqual(await seconds(device), [3, 4]);
  assert.deepEqual(
    (await device.history()).map((e) => `${e.query} ${e.status}`),
    ["sent answered", "waiting pending"],
  );
  assert.equal((await device.budgetLeft()).epsilon, 8);
});

test("a disk that never answers does not hold the app", async (t) => {
  t.mock.timers.enable({ apis: ["setTimeout"] });
  const call = explained(() => new Promise(() => undefined));
  t.mock.timers.tick(hour);
  await assert.rejects(call, { kind: "busy" });
});
