import type { Order } from "./checkin/job.js";
import { work } from "./checkin/work.js";
import { openIndexedDb } from "./platform/indexeddb.js";
import { fetchLine } from "./wire/fetch.js";

const obey = work({
  openShelf: openIndexedDb,
  line: fetchLine,
  async load(url) {
    const response = await fetch(url);
    if (!response.ok) throw new Error(`${url} has the status ${response.status}`);
    return new Uint8Array(await response.arrayBuffer());
  },
  say: (reply) => postMessage(reply),
});

onmessage = (event: MessageEvent<Order>) => obey(event.data);
