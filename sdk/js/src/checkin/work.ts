import type { Bytes } from "../base/bytes.js";
import { kindOf, messageOf } from "../base/errors.js";
import { compileSqlite } from "../sandbox/sandbox.js";
import type { Shelf } from "../store/shelf.js";
import { Vault } from "../store/vault.js";
import type { Line } from "../wire/line.js";
import { answer } from "./answer.js";
import { dialect, type Failure, type Job, type Order, type Reply } from "./job.js";
import { pay } from "./pay.js";
import { send } from "./send.js";
import { Step } from "./step.js";

/** What a worker needs of its platform. */
export interface Tools {
  readonly openShelf: (store: string) => Promise<Shelf>;
  readonly line: () => Line;
  readonly load: (url: string) => Promise<Bytes>;
  readonly say: (reply: Reply) => void;
}

const toFailure = (error: unknown): Failure => ({ kind: kindOf(error), message: messageOf(error) });

/** Returns a worker's handler of messages. */
export function work(tools: Tools): (order: Order) => void {
  let hearLogin: ((order: Exclude<Order, Job>) => void) | undefined;
  const login = () =>
    new Promise<string>((resolve, reject) => {
      hearLogin = (order) => ("bearer" in order ? resolve(order.bearer) : reject(new Error(`the app's login: ${order.refusal}`)));
      tools.say({ say: "login" });
    });
  return (order) => {
    if (!("step" in order)) hearLogin?.(order);
    else
      doJob(order, tools, login).then(
        () => tools.say({ say: "done" }),
        (error: unknown) => tools.say({ say: "done", failure: toFailure(error) }),
      );
  };
}

async function doJob(job: Job, tools: Tools, login: () => Promise<string>): Promise<void> {
  if (job.dialect !== dialect) throw new Error("the worker is from another version of the SDK than the page's script");
  const engine =
    job.step === "send"
      ? undefined
      : await tools
          .load(job.wasm)
          .then(compileSqlite)
          .catch((error: unknown) => Promise.reject(new Error(`sqlite3.wasm did not load: ${messageOf(error)}`)));
  const vault = new Vault(await tools.openShelf(job.settings.store), job.key);
  const now = () => Date.now() + job.ahead;
  tools.say({ say: "loaded" });

  if (job.step !== "answer") {
    const step = await Step.start(job, vault, now, tools.line, login);
    const failure = await (engine ? pay(step, engine) : send(step)).then(() => undefined, toFailure);
    step.hangUp();
    tools.say({
      say: "report",
      report: { touched: [...step.touched], reached: step.reached, round: step.round, used: step.used, failure },
    });
    if (step.round === undefined) return;
  }
  if (engine) await answer(job.settings, vault, now, engine);
}
