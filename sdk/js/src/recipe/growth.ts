// The enclave's room for open keys grows in noisy steps, which take a part of the plan's ε and δ.

import { declared, keyBytes, sumsPerKey, type Terms } from "./shape.js";

/** The room's part of δ. */
export const roomDelta = 1 / 1024;

/** Returns what the table of keys and the table of cells each take of ε, and their bytes before any step. */
function tables({ shape, privacy }: Terms): { epsilon: number; bytes: number }[] {
  const { totals, cells } = sumsPerKey(shape);
  const keyWords = 3 + 2 * totals + Math.ceil(keyBytes(shape) / 8);
  const most = Math.min(privacy.epsilon, 1);
  const price = ((14 - Math.log(privacy.delta || 1e-8)) * Math.PI * Math.PI) / 3;
  return [keyWords, 4 * cells]
    .filter((words) => words > 0)
    .map((words) => {
      const report = 8 * shape.maxKeys * words;
      const epsilon = most && most * Math.min(Math.sqrt((((1.5 * price) / most) * report) / 2 ** 30), 0.25);
      return { epsilon, bytes: 1.5 * Math.ceil(most ? price / epsilon : 2 ** 23 / report) * report };
    });
}

/** Returns the bytes that open keys can take before any step. */
export const firstRoom = (terms: Terms): number => tables(terms).reduce((sum, table) => sum + table.bytes, 0);

/** Returns the ε and δ that a run has for its releases. */
export function left(terms: Terms): { epsilon: number; delta: number } {
  const { epsilon, delta } = terms.privacy;
  if (declared(terms.shape)) return { epsilon, delta };
  return { epsilon: tables(terms).reduce((rest, table) => rest - table.epsilon, epsilon), delta: delta * (1 - roomDelta) };
}
