import type { Entry } from "./payload.js";
import type { Random } from "./random.js";
import type { Group } from "./sample.js";
import type { Shape } from "./shape.js";

/** A privacy model's layout of the metrics. */
export interface Scheme {
  readonly shape: Shape;
  /** Returns the report of a device that has kept some keys. With none it may still carry noise. */
  entries(groups: readonly Group[], random: Random): Entry[];
}
