import type { Reply, Spawn } from "../checkin/job.js";

export const webThread =
  (start: () => Worker): Spawn =>
  (hear, died) => {
    const worker = start();
    worker.onmessage = (event: MessageEvent<Reply>) => hear(event.data);
    worker.onerror = (event) => {
      event.preventDefault();
      died(event.message || "worker.js did not load; the page's own origin must serve it");
    };
    return { post: (order) => worker.postMessage(order), stop: () => worker.terminate() };
  };
