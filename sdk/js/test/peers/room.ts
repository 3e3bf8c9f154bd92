import { type Cost, exceeds, less, plus } from "../../src/budget/room.js";
import { answerCases } from "./peer.js";

await answerCases(([cap, spent, next]: [number[], number[], number[]]) => {
  const cost = ([epsilon = 0, delta = 0, muSquared = 0]: number[]): Cost => ({ epsilon, delta, muSquared });
  const total = plus(cost(spent), cost(next));
  return { left: less(cost(cap), total), exceeds: exceeds(total, cost(cap)) };
});
