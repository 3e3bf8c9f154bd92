// What the SQL means is compared with the Go SDK in internal/test/js. These are the limits, and what one query leaves for the next.
import assert from "node:assert/strict";
import { Readable } from "node:stream";
import { test } from "node:test";
import { Database } from "../src/sandbox/database.js";
import { withComposedStrings } from "../src/sandbox/intake.js";
import { type Limits, Sandbox, type Source } from "../src/sandbox/sandbox.js";
import { readSchema } from "../src/schema/schema.js";
import { Collector, engine } from "./sqlite.js";

const tables = readSchema("CREATE TABLE visits (city TEXT, seconds INTEGER); CREATE TABLE cities (city TEXT)");
const endless = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i+1 FROM n) ";
const [failed, outOfTime, outOfMemory] = [
  { message: "the SQL failed" },
  { message: "the SQL ran out of time" },
  { message: "the SQL ran out of memory" },
];

/** Gives each table n rows of Paris, and notes which are read. */
const paris =
  (n: number, read: string[] = []): Source =>
  (table) => {
    read.push(table.name);
    const rows = Array.from({ length: n }, (_, i) => ({ at: 0, values: ["Paris", BigInt(i)].slice(0, table.columns.length) }));
    return Readable.from([{ defaults: [], rows }]);
  };

function newBox(limits: Partial<Limits> = {}, source = paris(3)): Sandbox {
  const box = new Sandbox(engine, tables, { time: 60_000, memory: 32 << 20, rows: 100_000, ...limits });
  box.use(source);
  return box;
}

async function ask(box: Sandbox, sql: string, time = 60_000): Promise<unknown[]> {
  const { sink } = await box.run(sql, [0], { now: 0, time, sink: () => new Collector() });
  return sink.rows.flat();
}

test("a query that breaks a limit leaves the next one unharmed", async () => {
  const megabytes = "FROM generate_series(1, 200)";
  const box = newBox({ memory: 2 << 20, rows: 200 });
  for (const [sql, error] of [
    ["SELECT value FROM generate_series(0, 200)", { message: "the SQL returned too many rows" }],
    [`SELECT count(DISTINCT randomblob(50000)) ${megabytes}`, outOfMemory],
    [`SELECT value ${megabytes} ORDER BY randomblob(50000)`, outOfMemory],
    [`SELECT zeroblob(50000) ${megabytes}`, outOfMemory],
    ["SELECT json_extract('{}', city) FROM visits", failed], // SQLite's words would name the city
  ] as const) {
    await assert.rejects(ask(box, sql), error, sql);
    assert.deepEqual(await ask(box, "SELECT count(*) FROM visits"), [3n]);
  }
  await assert.rejects(ask(newBox({ memory: 1 << 20 }, paris(100_000)), "SELECT count(*) FROM visits"), outOfMemory);
});

test("the heap stops at its limit", () => {
  const limit = 3 << 20;
  const database = new Database(engine, [], limit);
  const query = database.compile(`${endless} SELECT count(DISTINCT randomblob(5000)) FROM n`, 60_000);
  assert.throws(() => database.run(query, 0, 60_000, () => assert.fail()), outOfMemory);
  assert.ok(database.machine.heap > limit - (64 << 10) && database.machine.heap <= limit);
});

test("the greediest SQL stops", async () => {
  // Each call is in an endless loop, in which s is the text.
  const chain = (text: string, call: string, calls: number) =>
    `${endless} SELECT count(*) FROM n, (SELECT ${text} s, printf('%.240c', 'b') p FROM generate_series(1, 2) LIMIT 1) WHERE -i IN (${`${call},`.repeat(calls)}i)`;
  const letters = "printf('%.16000c', 'a')";
  const array = (n: number) => `'['||replace(printf('%.${n}c', '1'), '1', '1,')||'1]'`;
  const paths = (n: number) => `json_extract(s${",'$[#-1]'".repeat(n)})`;
  for (const sql of [
    `${endless} SELECT count(*) FROM n`,
    "SELECT count(*) FROM generate_series(1, 1e18)",
    chain(letters, "trim(s,p||i||'a')", 140),
    chain(letters, "upper(hex(hex(i||substr(s,9))))", 120),
    chain(array(32000), paths(999), 1),
    chain(array(32000), paths(3), 1),
    chain(array(32000), "json(s)", 340),
    chain(array(3000), "json(s)", 3000),
    chain("printf('%.65000c', '1')", "s+s", 340),
  ]) {
    const box = newBox();
    await box.describe(sql);
    await assert.rejects(ask(box, sql, 30), outOfTime, sql.slice(0, 200));
  }
  const doubling = Array.from({ length: 40 }, (_, i) => `, t${i + 1}(x) AS NOT MATERIALIZED (SELECT x+x+x FROM t${i})`).join("");
  await assert.rejects(newBox({ time: 30 }).describe(`WITH t0(x) AS (SELECT 1)${doubling} SELECT x FROM t40`), /ran out of/);
});

test("text that takes quadratic time to put into NFC is left as it is", async () => {
  const [long, short] = ["e" + "\u0301\u0316".repeat(16), "e" + "\u0301\u0316".repeat(15)];
  const box = newBox({}, () => Readable.from([{ defaults: [], rows: [long, short].map((city) => ({ at: 0, values: [city] })) }]));
  assert.deepEqual(await ask(box, "SELECT city FROM cities"), [long, short.normalize()]);
  assert.deepEqual(await ask(box, `VALUES ('${long}'), ('${short}')`), [long, short.normalize()]);
  // Had the search for strings started again at each of these, it would have found the last.
  for (const open of ["[", "/* "]) assert.ok(withComposedStrings(`${open.repeat(3)}'${short}'`).includes(short), open);
});

test("a decimal's exponent takes no time or memory", async (t) => {
  const repeat = t.mock.method(String.prototype, "repeat");
  const sql = "VALUES ('1e-9999999' < '1e-9999998' COLLATE decimal), ('0e-9999999' < '1e-9999999' COLLATE decimal)";
  assert.deepEqual(await ask(newBox(), sql), [1n, 1n]);
  assert.ok(repeat.mock.calls.every((call) => call.arguments[0] < 1000));
});

test("a table is read when a query first needs it, until the rows are replaced", async () => {
  const read: string[] = [];
  const box = newBox({}, paris(3, read));
  assert.deepEqual(await box.describe("SELECT * FROM visits"), ["city", "seconds"]);
  assert.deepEqual(await ask(box, "SELECT count(*) FROM cities a, cities b"), [9n]);
  await assert.rejects(box.describe("SELECT email FROM visits"), { message: "no such column: email" });
  assert.deepEqual(await ask(box, "SELECT count(*) FROM cities"), [3n]);
  assert.deepEqual(read, ["cities"]);
  box.use(paris(1));
  assert.deepEqual(await ask(box, "SELECT max(rowid) FROM cities"), [1n]);
});

test("the source's error passes through, and half a table is not kept", async () => {
  const broken = new RangeError("the store is broken");
  let tries = 0;
  const box = newBox({}, async function* (table) {
    yield* paris(3)(table);
    if (tries++ === 0) throw broken;
  });
  await assert.rejects(ask(box, "SELECT count(*) FROM visits"), (error) => error === broken);
  assert.deepEqual(await ask(box, "SELECT count(*) FROM visits"), [3n]);
});

test("copying rows is not timed", async (t) => {
  let clock = 0;
  t.mock.method(performance, "now", () => clock);
  const box = newBox({}, (table) => {
    clock += 5000;
    return paris(3000)(table);
  });
  const { deadline } = await box.run("SELECT sum(seconds) FROM visits", [0], { now: 0, time: 10, sink: () => new Collector() });
  assert.equal(deadline, 5010);
});

test("earlier queries do not decide what fits", async () => {
  const fits = async (n: number, ...earlier: string[]) => {
    const box = newBox({ memory: 4 << 20 }, paris(10_000));
    for (const sql of earlier) assert.deepEqual(await ask(box, sql), [10_000n]);
    const answer = await ask(box, `SELECT DISTINCT printf('%2000d', value) FROM generate_series(1, ${n})`).catch((error: unknown) => {
      assert.equal(String(error), `Error: ${outOfMemory.message}`);
    });
    if (answer) assert.equal(answer.length, n); // a second start must not double them
    return answer !== undefined;
  };
  let most = 0;
  for (let step = 1024; step >= 1; step /= 2) if (await fits(most + step)) most += step;
  assert.ok(most > 100 && most < 2047);
  for (const earlier of [["SELECT count(*) FROM visits", "SELECT count(*) FROM cities"], ["SELECT 10000"]]) {
    assert.deepEqual([await fits(most, ...earlier), await fits(most + 1, ...earlier)], [true, false]);
  }
});

test("each sandbox, and each row's default, draws its own random numbers", async () => {
  assert.notDeepEqual(await ask(newBox(), "SELECT randomblob(16)"), await ask(newBox(), "SELECT randomblob(16)"));
  const row = { at: 0, values: [undefined] };
  const box = newBox({}, () => Readable.from([{ defaults: ["hex(randomblob(16))"], rows: [row, row, { at: 0, values: [null] }] }]));
  assert.deepEqual(await ask(box, "SELECT count(DISTINCT city) FROM cities"), [2n]);
});
