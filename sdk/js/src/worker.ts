import type { Order } from "./checkin/job.js";
import { work } from "./checkin/work.js";
import { openIndexedDb } from "./platform/indexeddb.js";
import { webThread } from "./platform/thread.js";
import { fetchLine } from "./wire/fetch.js";

const obey = work({
  openShelf: openIndexedDb,
  line: fetchLine,
  async load(url, signal) {
    const response = await fetch(url, { signal });
    if (!response.ok) throw new Error(`${url} has the status ${response.status}`);
    return new Uint8Array(await response.arrayBuffer());
  },
  spawn: webThread(() => new Worker(location.href, { type: "module" })),
  say: (reply) => postMessage(reply),
});

onmessage = (event: MessageEvent<Order>) => obey(event.data);
