import type { Bytes } from "../base/bytes.js";
import { kindOf, messageOf } from "../base/errors.js";
import type { Shelf } from "../store/shelf.js";
import { Vault } from "../store/vault.js";
import type { Line } from "../wire/line.js";
import { answer } from "./answer.js";
import { Conductor } from "./conductor.js";
import { dialect, loading, type Failure, type Job, type Order, type Reply, type Report, type Spawn } from "./job.js";

/** What a worker needs of its platform. */
export interface Tools {
  readonly openShelf: (store: string) => Promise<Shelf>;
  readonly line: () => Line;
  readonly load: (url: string, signal: AbortSignal) => Promise<Bytes>;
  /** Starts the worker's own script again. */
  readonly spawn: Spawn;
  readonly say: (reply: Reply) => void;
}

/** All that a job's steps have to work with. */
export interface Workshop extends Tools {
  readonly job: Job;
  readonly vault: Vault;
  readonly now: () => number;
  /** Calls one of the app's functions. */
  readonly ask: (question: "login" | "ready") => Promise<unknown>;
}

export const toFailure = (error: unknown): Failure => ({ kind: kindOf(error), message: messageOf(error) });

/** Returns a worker's handler of messages. */
export function work(tools: Tools): (order: Order) => void {
  let hearAnswer: ((order: Extract<Order, { answer: unknown }>) => void) | undefined;
  const ask: Workshop["ask"] = (question) =>
    new Promise((resolve, reject) => {
      hearAnswer = ({ answer, refusal }) =>
        refusal === undefined ? resolve(answer) : reject(new Error(`the app's ${question}: ${refusal}`));
      tools.say({ ask: question });
    });
  const perform = async (job: Job, second?: Extract<Order, { sql: Job }>): Promise<Report> => {
    if (job.dialect !== dialect) throw new Error("the worker is from another version of the SDK than the page's script");
    const vault = new Vault(await tools.openShelf(job.settings.store), job.keys);
    const now = () => Date.now() + job.ahead;
    if (!second) return new Conductor({ ...tools, job, vault, now, ask }).conduct();
    await answer(job.settings, vault, now, { module: second.module }, second.hush);
    return { touched: [], confirmed: false };
  };
  tools.say({ within: loading });
  return (order) => {
    if ("answer" in order) hearAnswer?.(order);
    else
      void ("job" in order ? perform(order.job) : perform(order.sql, order))
        .catch((error: unknown): Report => ({ touched: [], confirmed: false, failure: toFailure(error) }))
        .then((report) => tools.say({ report }));
  };
}
