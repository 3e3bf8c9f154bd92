import { Aggregation } from "../gen/pawpaw/recipe/v1/recipe_pb.js";
import { round } from "./numbers.js";
import type { Column, Spec } from "./spec.js";

/** Cuts a column's bounds into buckets of equal width or equal ratio. */
export interface Axis {
  readonly buckets: number;
  /** Two axes of one column are the same if this is. */
  readonly id: string;
  /** Takes a value within the bounds. */
  bucket(x: number): number;
}

/** Returns how many buckets a histogram or quantile asks for, or 0 for the tree. */
export const flatBuckets = ({ quantiles }: Spec, kind: Aggregation): number =>
  kind === Aggregation.HISTOGRAM ? quantiles.histogramBuckets : quantiles.flatBuckets;

export function newAxis({ quantiles: { logScale } }: Spec, { low, high, whole }: Column, buckets: number): Axis {
  const unit = low > 0 ? low : 1;
  if (!whole) {
    const span = Math.log1p((high - low) / unit);
    const position = (x: number): number =>
      logScale ? (Math.log1p((x - low) / unit) / span) * buckets : ((x - low) * buckets) / (high - low);
    // A log scale from a tiny bound can divide infinity by itself.
    return { buckets, id: String(buckets), bucket: (x) => Math.min(Math.floor(position(x)) || 0, buckets - 1) };
  }
  const width = Math.ceil((high - low) / buckets);
  if (width === 1 || !logScale) return wholeAxis(Math.floor((high - low) / width) + 1, width, (i) => low + i * width);
  const span = Math.log1p((high + 1 - low) / unit);
  // The factor keeps an edge that is a whole number the same on every processor.
  return wholeAxis(buckets, width, (i) => low + Math.max(i, Math.ceil(unit * Math.expm1((i / buckets) * span) * (1 - 1e-12))));
}

function wholeAxis(buckets: number, width: number, start: (bucket: number) => number): Axis {
  let starts: Float64Array | undefined;
  return {
    buckets,
    id: `${buckets} ${width}`,
    bucket(x) {
      starts ??= Float64Array.from({ length: buckets }, (_, i) => start(i));
      const n = round(x);
      let [first, last] = [0, buckets - 1];
      while (first < last) {
        const middle = (first + last) >> 1;
        if ((starts[middle + 1] ?? Infinity) > n) last = middle;
        else first = middle + 1;
      }
      return first;
    },
  };
}
