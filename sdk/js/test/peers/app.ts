// An app that a test in internal/test/js steers, as it would a page. Each line of input is an expression, and each of output its value.
import { createInterface } from "node:readline";
import { runInThisContext } from "node:vm";

Object.assign(globalThis, { pawpaw: (await import(new URL("../../dist/node.js", import.meta.url).href)) as unknown });
for await (const line of createInterface(process.stdin)) console.log(await runInThisContext(JSON.parse(line) as string));
process.exit();
