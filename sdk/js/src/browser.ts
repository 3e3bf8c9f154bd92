import type { Config, Device } from "./api.js";
import type { Reply } from "./checkin/job.js";
import { openOn, repairOn } from "./device/device.js";
import { openIndexedDb } from "./platform/indexeddb.js";
import type { Platform } from "./platform/platform.js";

export type * from "./api.js";
export { PawpawError, type ErrorKind } from "./base/errors.js";
export type { Server } from "./server.js";

const browser: Platform = {
  locate: (store) => store ?? "pawpaw",
  openShelf: openIndexedDb,
  forgiving: true,
  lock: (store, name, signal) =>
    new Promise<() => void>((granted, refused) => {
      navigator.locks.request(`pawpaw ${name} ${store}`, { signal }, () => new Promise<void>((release) => granted(release))).catch(refused);
    }).catch(() => () => undefined),
  spawn(assets, hear, died) {
    const asset = (name: string, folder: string) => new URL(folder.replace(/\/?$/, `/${name}`), location.href);
    // Bundlers look for exactly these forms.
    const worker = assets
      ? new Worker(asset("worker.js", assets), { type: "module" })
      : new Worker(new URL("./worker.js", import.meta.url), { type: "module" });
    worker.onmessage = (event: MessageEvent<Reply>) => hear(event.data);
    worker.onerror = (event) => {
      event.preventDefault();
      died(`worker.js did not load or has failed, so check that the page's own origin serves it: ${event.message || "no reason given"}`);
    };
    return {
      wasm: (assets ? asset("sqlite3.wasm", assets) : new URL("./sqlite3.wasm", import.meta.url)).href,
      post: (order) => worker.postMessage(order),
      stop: () => worker.terminate(),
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
