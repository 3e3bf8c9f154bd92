import { Worker } from "node:worker_threads";

import { messageOf } from "../base/errors.js";
import type { Spawn } from "../checkin/job.js";
import { codeOf } from "./disk-node.js";

const bundled = '\nhint: under Node, keep the package "pawpaw" out of your bundle by marking it as external';

export const nodeThread: Spawn = (hear, died) => {
  // The app's own flags, such as --input-type or --import, are not for this script.
  const worker = new Worker(new URL("./worker-node.js", import.meta.url), { execArgv: [] });
  worker.on("message", hear);
  worker.on("error", (error) => died(messageOf(error) + (codeOf(error)?.endsWith("MODULE_NOT_FOUND") ? bundled : "")));
  return { post: (order) => worker.postMessage(order), stop: () => void worker.terminate() };
};
