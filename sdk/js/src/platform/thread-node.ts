import { Worker } from "node:worker_threads";

import { messageOf } from "../base/errors.js";
import type { Spawn } from "../checkin/job.js";

export const nodeThread: Spawn = (hear, died) => {
  // The app's own flags, such as --input-type or --import, are not for this script.
  const worker = new Worker(new URL("./worker-node.js", import.meta.url), { execArgv: [] });
  worker.on("message", hear);
  worker.on("error", (error) => died(messageOf(error)));
  return { post: (order) => worker.postMessage(order), stop: () => void worker.terminate() };
};
