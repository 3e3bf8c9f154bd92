import { everything, type Account } from "../budget/account.js";
import { costOf, leastThreshold, promised } from "../budget/cost.js";
import { exceeds, less, plus } from "../budget/room.js";
import type { Spans } from "../budget/span.js";
import type { Settings } from "../device/settings.js";
import type { Codec } from "../recipe/codec.js";

/** Throws why the guardrails refuse a query's terms. */
export function checkTerms(g: Settings, codec: Codec, platform: string): void {
  if (g.platforms.length > 0 && !g.platforms.includes(platform)) {
    throw new Error(`the platform is ${platform}, and the guardrails allow ${g.platforms.join(", ")}`);
  }
  if (!g.models.includes(codec.model)) throw new Error(`the guardrails do not allow the model ${codec.model}`);
  if (!(codec.epsilon <= g.maxEpsilon)) throw new Error(`epsilon is ${codec.epsilon}, and the guardrails allow ${g.maxEpsilon}`);
  if (!(codec.delta <= g.maxDelta)) throw new Error(`delta is ${codec.delta}, and the guardrails allow ${g.maxDelta}`);
  if (g.requireOblivious && codec.tooWide()) {
    throw new Error("the query is too wide for the enclave to sum obliviously, and the guardrails require that");
  }
  if (g.minThreshold > 0 && !(leastThreshold(codec) >= g.minThreshold)) {
    throw new Error(`the enclave's threshold is ${leastThreshold(codec)} devices, and the guardrails need ${g.minThreshold}`);
  }
}

/** Throws why one more answer over some days does not fit. */
export function checkBudget(account: Account, codec: Codec, days: Spans): void {
  const { queriesPerDay } = account.settings;
  if (account.today.length >= queriesPerDay) throw new Error(`the device has answered its ${queriesPerDay} queries for the day`);
  for (const { rolling, cap, spent } of account.limits(days)) {
    if (spent.epsilon >= everything) throw new Error("the budget counts as spent since the store was repaired");
    // Only a day's budget adds up Gaussian noise as such.
    const cost = rolling ? promised(codec) : costOf(codec);
    const over = exceeds(plus(spent, cost), cap);
    const part = over.epsilon ? "epsilon" : over.delta ? "delta" : undefined;
    if (!part) continue;
    const name = rolling ? `after ${account.period.length} answers` : "for a day that the query reads";
    if (cost.muSquared > 0) {
      throw new Error(`the budget of epsilon ${cap.epsilon} and delta ${cap.delta} ${name} has no room for its Gaussian noise`);
    }
    const left = Number(less(cap, spent)[part].toPrecision(4));
    throw new Error(`the budget has ${part} ${left} left of ${cap[part]} ${name}, and the query needs ${cost[part]}`);
  }
}
