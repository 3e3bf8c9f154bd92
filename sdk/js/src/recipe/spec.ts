// A recipe that has been checked.

import { create } from "@bufbuild/protobuf";
import { Model, type Privacy } from "../gen/pawpaw/plan/v1/plan_pb.js";
import {
  Aggregation,
  type Bounds,
  type Metric as Asked,
  Profile,
  type Quantiles,
  QuantilesSchema,
  type Recipe,
} from "../gen/pawpaw/recipe/v1/recipe_pb.js";
import { type Keys, readKeys } from "./keys.js";
import { within } from "./numbers.js";
import { modelName } from "./plan.js";
import { maxKeys } from "./shape.js";

const maxMetrics = 100;
const maxRowsPerKey = 1_000_000;
const maxQuantiles = 200;
const maxBuckets = 4096;

/** A result column of the SQL that some metric reads. */
export interface Column {
  readonly name: string;
  /** Where a kept row has its number, and its cell in the distinct sketch or else 0. */
  readonly place: number;
  readonly sketchPlace: number;
  /** A numeric column has bounds. If the query gives none it is unbounded, and they are the widest there are. */
  readonly numeric: boolean;
  readonly unbounded: boolean;
  readonly whole: boolean;
  readonly low: number;
  readonly high: number;
}

export interface Metric {
  readonly kind: Aggregation;
  /** A count of rows has none. */
  readonly column: Column | undefined;
  /** These are a ratio's. */
  readonly denominator: Column | undefined;
  readonly name: string;
}

export interface Spec {
  readonly privacy: Privacy;
  readonly queryId: Uint8Array;
  readonly quantiles: Quantiles;
  readonly keys: Keys;
  readonly columns: readonly Column[];
  readonly metrics: readonly Metric[];
  readonly maxKeys: number;
  readonly maxRows: number;
  /** How many numbers a kept row has. The first is 1 if the row was clamped. */
  readonly width: number;
}

const { COUNT, SUM, MEAN, VARIANCE, QUANTILE, DISTINCT, HISTOGRAM, RATIO } = Aggregation;

const nameOf = (kind: Aggregation): string => Aggregation[kind].toLowerCase();

export function readSpec(recipe: Recipe, privacy: Privacy): Spec {
  const quantiles = recipe.quantiles ?? create(QuantilesSchema);
  checkLimits(recipe, quantiles);
  const keys = readKeys(recipe);
  recipe.metrics.forEach(checkMetric);
  const columns = readColumns(recipe, privacy);
  const named = new Map(columns.map((c) => [c.name, c]));
  const stray = recipe.wholeNumbers.find((name) => !named.get(name)?.numeric);
  if (stray !== undefined) throw new Error(`no metric reads the numbers of "${stray}"`);
  const spec = {
    privacy,
    queryId: recipe.queryId,
    quantiles,
    keys,
    columns,
    metrics: recipe.metrics.map((m) => ({
      kind: m.aggregation,
      column: named.get(m.column),
      denominator: named.get(m.denominator),
      name: m.name,
    })),
    maxKeys: Math.min(recipe.maxKeysPerDevice, keys.domainSize || Infinity),
    maxRows: recipe.maxRowsPerKey,
    width: 1 + columns.length + columns.filter((c) => c.sketchPlace > 0).length,
  };
  const lacking = unsupported(spec);
  if (lacking) throw new Error(`${modelName(privacy.model)} cannot have ${lacking}`);
  return spec;
}

function checkLimits(recipe: Recipe, { at, flatBuckets, histogramBuckets }: Quantiles): void {
  const ranksFit = at.length <= maxQuantiles && at.every((rank) => within(rank, 0, 1)) && new Set(at).size === at.length;
  if (
    !within(recipe.maxKeysPerDevice, 1, maxKeys) ||
    !within(recipe.maxRowsPerKey, 1, maxRowsPerKey) ||
    !(recipe.sampleRate > 0 && recipe.sampleRate <= 1) ||
    !ranksFit ||
    (flatBuckets !== 0 && !within(flatBuckets, 2, maxBuckets))
  ) {
    throw new Error("the recipe's limits are out of range");
  }
  if (recipe.metrics.length > maxMetrics) throw new Error(`the query has more than ${maxMetrics} metrics`);
  if (recipe.metrics.some((m) => m.aggregation === HISTOGRAM) && !within(histogramBuckets, 2, maxBuckets)) {
    throw new Error("the recipe's histogram has too few or too many buckets");
  }
}

function checkMetric({ aggregation: kind, column, denominator, name }: Asked): void {
  const isRatio = kind === RATIO;
  // The list is spelt out, so that a value that is added to the enum is refused until it is built.
  const known = [COUNT, SUM, MEAN, VARIANCE, QUANTILE, DISTINCT, HISTOGRAM, RATIO].includes(kind);
  if (!known || (column === "" && kind !== COUNT) || isRatio !== (denominator !== "") || isRatio !== (name !== "")) {
    throw new Error("the recipe has a metric that this build does not know");
  }
  if (isRatio && column === denominator) throw new Error(`the ratio "${name}" divides "${column}" by itself`);
}

function readColumns(recipe: Recipe, { model }: Privacy): Column[] {
  const readers = new Map<string, Aggregation[]>();
  for (const m of recipe.metrics) {
    for (const name of [m.column, m.denominator]) if (name) readers.set(name, [...(readers.get(name) ?? []), m.aggregation]);
  }
  // Of several bounds for one column, the first hold.
  const boundsOf = new Map(recipe.bounds.toReversed().map((b) => [b.column, b]));
  const wholeNumbers = new Set(recipe.wholeNumbers);
  const findsBounds = model === Model.LOCAL_DP || model === Model.DISTRIBUTED_DP ? [] : [SUM, MEAN, RATIO];
  let places = 1;
  return Array.from(readers, ([name, kinds]) => {
    const numeric = kinds.filter((kind) => kind !== COUNT && kind !== DISTINCT);
    const bounds = numeric.length > 0 ? boundsOf.get(name) : undefined;
    const needy = numeric.find((kind) => !findsBounds.includes(kind));
    if (bounds) {
      const log = recipe.quantiles?.logScale === true && (kinds.includes(QUANTILE) || kinds.includes(HISTOGRAM));
      checkBounds(bounds, log, wholeNumbers.has(name));
    } else if (needy !== undefined && recipe.profile !== Profile.ALONE) {
      throw new Error(`${nameOf(needy)} needs bounds for column "${name}"`);
    }
    return {
      name,
      place: places++,
      sketchPlace: kinds.includes(DISTINCT) ? places++ : 0,
      numeric: numeric.length > 0,
      unbounded: !bounds,
      whole: wholeNumbers.has(name),
      low: bounds?.low ?? -(2 ** 63),
      high: bounds?.high ?? 2 ** 63,
    };
  });
}

function checkBounds({ column, low, high }: Bounds, log: boolean, whole: boolean): void {
  const bounds = `[${low}, ${high}]`;
  if (!(high - low >= 1e-12)) throw new Error(`the bounds of "${column}" are ${bounds}, but the second must be above the first`);
  if (low < -(2 ** 53) || high > 2 ** 53) throw new Error(`with bounds ${bounds}, the sums of "${column}" could overflow`);
  if (log && low < 0) throw new Error(`a log scale cannot hold the negative bound of "${column}"`);
  if (whole && !(Number.isInteger(low) && Number.isInteger(high))) {
    throw new Error(`"${column}" is in wholeNumbers, but its bounds are ${bounds}`);
  }
}

/** The models that cannot make every metric private, and those that they can. */
const supported = new Map([
  [Model.LOCAL_DP, [COUNT, MEAN, QUANTILE, HISTOGRAM]],
  [Model.SAMPLE_AND_THRESHOLD, [COUNT, QUANTILE, HISTOGRAM]],
  [Model.DISTRIBUTED_DP, [COUNT, SUM, MEAN, RATIO]],
]);

/** Returns something that the recipe asks for, and its model cannot make private. */
function unsupported({ privacy: { model }, metrics, quantiles, keys, maxKeys, maxRows }: Spec): string | undefined {
  const kinds = supported.get(model);
  if (!kinds) return undefined;
  const stray = metrics.find((m) => !kinds.includes(m.kind));
  if (stray) return `a ${nameOf(stray.kind)} metric`;
  if (quantiles.flatBuckets === 0 && metrics.some((m) => m.kind === QUANTILE)) return "tree quantiles";
  if (model !== Model.SAMPLE_AND_THRESHOLD && keys.domainSize === 0) return "open keys";
  if (model === Model.SAMPLE_AND_THRESHOLD && maxKeys > 1) return "several keys per device";
  return model !== Model.DISTRIBUTED_DP && maxRows > 1 ? "several rows per key" : undefined;
}
