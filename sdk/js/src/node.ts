import { resolve } from "node:path";

import type * as api from "./browser.js";
import { openOn, repairOn } from "./device/device.js";
import { openFiles } from "./platform/files-node.js";
import { lockFile } from "./platform/lock-node.js";
import type { Platform } from "./platform/platform.js";
import { nodeThread } from "./platform/thread-node.js";

export { PawpawError } from "./base/errors.js";

const node: Platform = {
  locate(store) {
    if (!store) {
      throw new Error(
        "config.store must name a directory for the device's rows\nhint: if a server is rendering this page, call open only in the browser",
      );
    }
    return resolve(store);
  },
  openShelf: openFiles,
  forgiving: false,
  lock: lockFile,
  worker: () => ({ spawn: nodeThread, wasm: new URL("./sqlite3.wasm", import.meta.url).href }),
};

export const open: typeof api.open = (config) => openOn(node, config);

export const repair: typeof api.repair = (config) => repairOn(node, config);
