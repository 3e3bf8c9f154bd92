import { Readable } from "node:stream";
import { fromHex, fromUtf8 } from "../../src/base/bytes.js";
import type { Cell, Value } from "../../src/base/value.js";
import { Sandbox, SqlFault, SqlStopped } from "../../src/sandbox/sandbox.js";
import { readSchema } from "../../src/schema/schema.js";
import { Collector, engine } from "../sqlite.js";
import { answerCases } from "./peer.js";

interface Case {
  schema: string;
  rows: Record<string, { at: number; values: string[] }[] | undefined> | null;
  queries: string[];
  now: number;
  zone: string;
  memory: number;
}

/** A value is a letter for its type, and then its content in hexadecimal. One that was left out is empty. */
function read(text: string): Value | undefined {
  const bytes = fromHex(text.slice(1));
  const view = new DataView(bytes.buffer);
  if (text.startsWith("i")) return view.getBigInt64(0);
  if (text.startsWith("r")) return view.getFloat64(0);
  if (text.startsWith("t")) return fromUtf8(bytes);
  if (text.startsWith("b")) return bytes;
  return text === "n" ? null : undefined;
}

const toHex = (bytes: Uint8Array): string => Buffer.from(bytes).toString("hex");

function write(cell: Cell): string {
  if (cell === null) return "n";
  if (typeof cell === "string") return `t${Buffer.from(cell).toString("hex")}`;
  if (typeof cell === "object") return "raw" in cell ? `t${toHex(cell.raw)}` : `b${toHex(cell)}`;
  const view = new DataView(new ArrayBuffer(8));
  if (typeof cell === "bigint") view.setBigInt64(0, cell);
  else view.setFloat64(0, cell);
  return (typeof cell === "bigint" ? "i" : "r") + toHex(new Uint8Array(view.buffer));
}

await answerCases(async (c: Case) => {
  process.env.TZ = c.zone;
  const time = 60_000;
  const box = new Sandbox(engine, readSchema(c.schema), { time, memory: c.memory, rows: 1000 });
  box.use((table) => {
    const defaults = table.columns.map((column) => column.default);
    return Readable.from((c.rows?.[table.name] ?? []).map(({ at, values }) => ({ defaults, rows: [{ at, values: values.map(read) }] })));
  });
  const answers = [];
  for (const sql of c.queries) {
    try {
      const columns = await box.describe(sql);
      const { sink } = await box.run(sql, [...columns.keys()], { now: c.now, time, sink: () => new Collector() });
      answers.push({ verdict: "ok", columns, rows: sink.rows.map((row) => row.map(write)) });
    } catch (error) {
      if (!(error instanceof SqlFault || error instanceof SqlStopped)) throw error;
      answers.push({ verdict: error instanceof SqlFault ? "refused" : error.reason, words: error.message });
    }
  }
  return answers;
});
