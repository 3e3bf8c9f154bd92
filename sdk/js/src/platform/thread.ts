import type { Reply, Spawn } from "../checkin/job.js";

export const webThread =
  (start: () => Worker): Spawn =>
  (hear, died) => {
    const worker = start();
    worker.onmessage = (event: MessageEvent<Reply>) => hear(event.data);
    worker.onerror = (event) => {
      event.preventDefault();
      died(event.message || "worker.js did not load; if the browser is online, see config.assets and the page's content security policy");
    };
    return { post: (order) => worker.postMessage(order), stop: () => worker.terminate() };
  };
