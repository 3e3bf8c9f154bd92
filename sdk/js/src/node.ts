import { resolve } from "node:path";
import { Worker } from "node:worker_threads";

import { messageOf } from "./base/errors.js";
import type * as api from "./browser.js";
import { openOn, repairOn } from "./device/device.js";
import { openFiles } from "./platform/files-node.js";
import { lockFile } from "./platform/lock-node.js";
import type { Platform } from "./platform/platform.js";

export { PawpawError } from "./base/errors.js";

const node: Platform = {
  locate(store) {
    if (!store) throw new Error("config.store must name a directory for the device's rows");
    return resolve(store);
  },
  openShelf: openFiles,
  forgiving: false,
  lock: lockFile,
  spawn(_, hear, died) {
    // The app's own flags, such as --input-type or --import, are not for this script.
    const worker = new Worker(new URL("./worker-node.js", import.meta.url), { execArgv: [] });
    worker.on("message", hear);
    worker.on("error", (error) => died(`the worker has failed: ${messageOf(error)}`));
    return {
      wasm: new URL("./sqlite3.wasm", import.meta.url).href,
      post: (order) => worker.postMessage(order),
      stop: () => void worker.terminate(),
    };
  },
};

export const open: typeof api.open = (config) => openOn(node, config);

export const repair: typeof api.repair = (config) => repairOn(node, config);
