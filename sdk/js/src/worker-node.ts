import { readFile } from "node:fs/promises";
import { parentPort } from "node:worker_threads";

import { work } from "./checkin/work.js";
import { openFiles } from "./platform/files-node.js";
import { nodeThread } from "./platform/thread-node.js";
import { nodeLine } from "./wire/node.js";

parentPort?.on(
  "message",
  work({
    openShelf: openFiles,
    line: nodeLine,
    load: async (url) => new Uint8Array(await readFile(new URL(url))),
    spawn: nodeThread,
    say: (reply) => parentPort?.postMessage(reply),
  }),
);
