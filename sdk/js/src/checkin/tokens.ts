import { fromHex, toHex } from "../base/bytes.js";
import { minute, sleep } from "../base/time.js";
import { dayOf } from "../protocol/text.js";
import { askForList } from "./list.js";
import { isLive } from "./outbox.js";
import type { Step } from "./step.js";

/** How many more tokens a device gets than it needs. They let most uploads happen long after it last said who it is. */
const spare = 7;

/** Gets at least n tokens, on a connection that carries nothing else. The server must have given its list. */
export async function fetchTokens(step: Step, n: number): Promise<void> {
  if (n <= 0) return;
  const today = step.today();
  await confirmDay(step);
  const issuer = step.terms.issuer(today);
  // With a login, the installation's name would link the accounts that share a device.
  const who = step.settings.hasLogin
    ? { issuer, bearer: await login(step) }
    : { issuer, bearer: step.settings.server.credential ?? "", installation: fromHex(step.state.installation) };
  await step.alone("getting tokens", async (connection) => {
    for (let wanted = n; wanted > 0;) {
      const tokens = await connection.tokens(who, today, wanted, wanted + spare);
      const stored = tokens.map(({ day, nonce, authenticator }) => ({ day, nonce: toHex(nonce), authenticator: toHex(authenticator) }));
      step.state = await step.ledger.change((s) => {
        step.checkNewest(s);
        s.tokens = [...s.tokens.filter((t) => isLive(t, today)), ...stored];
      });
      wanted -= tokens.length;
    }
  });
}

/**
 * Keeps the server from giving each device a date of its own, which a token would show both to the issuer and in the upload.
 * If the device's clock has another day, the server must name the same time to a request that looks like anyone's first.
 */
async function confirmDay(step: Step): Promise<void> {
  if (step.today() === dayOf(step.now())) return;
  const { now } = await askForList(step);
  if (!(Math.abs(now - (step.serverNow ?? NaN)) <= minute))
    throw new Error("the server gave two different times, which could mark this device's tokens");
}

async function login({ shop, signal }: Step): Promise<string> {
  const bearer = await Promise.race([shop.ask("login"), sleep(Infinity, signal)]);
  if (typeof bearer !== "string") throw new Error(signal.aborted ? "the app's login ran out of time" : "the app's login gave no text");
  return bearer;
}
