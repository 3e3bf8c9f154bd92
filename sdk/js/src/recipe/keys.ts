import type { Cell } from "../base/value.js";
import type { Recipe } from "../gen/pawpaw/recipe/v1/recipe_pb.js";
import { newDomain } from "./domain.js";
import { within } from "./numbers.js";
import { maxKeyBytes } from "./shape.js";
import { declaredKey, type Key, openKey } from "./values.js";

const maxDimensions = 16;
const maxDomain = 1_000_000;

/** A row has no key if it is not declared, or is too long: cutting one short could make it another. */
export type KeyReader = (row: readonly Cell[]) => Key | undefined;

/** Maps a row's dimensions to a key. One of `domainSize` and `maxKeyBytes` is 0, as in a shape. */
export interface Keys {
  readonly dimensions: number;
  readonly domainSize: number;
  readonly maxKeyBytes: number;
  newReader(): KeyReader;
}

export function readKeys(recipe: Recipe): Keys {
  const { dimensions } = recipe;
  if (dimensions.length > maxDimensions) throw new Error(`the query has more than ${maxDimensions} dimensions`);
  const open = dimensions.filter((d) => d.values.length === 0 && !d.range);
  if (!open[0]) return declaredKeys(recipe);
  if (open.length < dimensions.length) throw new Error(`the domain leaves out the dimension "${open[0].column}"`);
  if (!within(recipe.maxKeyBytes, 1, maxKeyBytes)) throw new Error("the recipe's key size is out of range");
  return {
    dimensions: dimensions.length,
    domainSize: 0,
    maxKeyBytes: recipe.maxKeyBytes,
    newReader: () => (row) => {
      let key = "";
      for (let i = 0; i < dimensions.length; i++) {
        key += openKey(row[i] ?? null);
        if (key.length > recipe.maxKeyBytes) return undefined;
      }
      return key;
    },
  };
}

/** A key is its number in the domain, with the last dimension varying fastest. With no dimensions, every row has the key 0. */
function declaredKeys({ dimensions }: Recipe): Keys {
  const domains = dimensions.map(newDomain);
  const domainSize = domains.reduce((n, d) => n * d.size, 1);
  if (domainSize > maxDomain) throw new Error(`the domain has more than ${maxDomain} keys`);
  return {
    dimensions: domains.length,
    domainSize,
    maxKeyBytes: 0,
    newReader() {
      const indexes = domains.map((d) => ({ size: d.size, find: d.index() }));
      return (row) => {
        let index = 0;
        for (const [i, { size, find }] of indexes.entries()) {
          const at = find(row[i] ?? null);
          if (at === undefined) return undefined;
          index = index * size + at;
        }
        return declaredKey(index);
      };
    },
  };
}
