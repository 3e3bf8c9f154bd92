import type { Config, Device } from "./api.js";
import { openOn, repairOn } from "./device/device.js";
import { openIndexedDb } from "./platform/indexeddb.js";
import type { Platform } from "./platform/platform.js";
import { webThread } from "./platform/thread.js";

export type * from "./api.js";
export { PawpawError, type ErrorKind } from "./base/errors.js";
export type { Server } from "./server.js";

const browser: Platform = {
  locate: (store) => store ?? "pawpaw",
  openShelf: openIndexedDb,
  forgiving: true,
  lock: (store, signal) =>
    new Promise<() => void>((granted, refused) => {
      navigator.locks.request(`pawpaw ${store}`, { signal }, () => new Promise<void>((release) => granted(release))).catch(refused);
    }).catch(() => () => undefined),
  worker(assets) {
    if (assets) {
      const asset = (name: string) => new URL(assets.replace(/\/?$/, `/${name}`), location.href);
      return { spawn: webThread(() => new Worker(asset("worker.js"), { type: "module" })), wasm: asset("sqlite3.wasm").href };
    }
    // Bundlers look for exactly these forms.
    return {
      spawn: webThread(() => new Worker(new URL("./worker.js", import.meta.url), { type: "module" })),
      wasm: new URL("./sqlite3.wasm", import.meta.url).href,
    };
  },
  whenOnline: (callback, signal) => addEventListener("online", callback, { signal }),
};

/**
 * Opens the device's store, and creates it the first time. It does not use the network. It rejects a mistake in
 * the config. If a browser denies storage, it gives a device that records and answers nothing.
 */
export const open = (config: Config): Promise<Device> => openOn(browser, config);

/**
 * Makes a store usable again after "damaged" or "wrong key". Close it everywhere first. It replaces only what it
 * cannot read. If that includes the record of earlier answers, the budget of every day so far counts as spent.
 */
export const repair = (config: Config): Promise<void> => repairOn(browser, config);
