// What a query means to a device. Start with openPlan.

import { sha256 } from "@noble/hashes/sha2.js";
import type { Bytes } from "../base/bytes.js";
import type { Cell } from "../base/value.js";
import { Model, type Plan } from "../gen/pawpaw/plan/v1/plan_pb.js";
import { Profile, type Recipe, RecipeSchema } from "../gen/pawpaw/recipe/v1/recipe_pb.js";
import { readStrictly } from "../protocol/protobuf.js";
import { additive } from "./additive.js";
import { local, sampled } from "./categories.js";
import { distributed } from "./distributed.js";
import { writePayload } from "./payload.js";
import { modelName, readPlan } from "./plan.js";
import { Census, ProfileScheme } from "./profile.js";
import { Random } from "./random.js";
import { Rows } from "./rows.js";
import type { Scheme } from "./scheme.js";
import { payloadSize, sameShape, type Shape, type Terms, tooWide } from "./shape.js";
import { readSpec, type Spec } from "./spec.js";

/** Encodes for a plan that has passed every check. */
export interface Codec extends Terms {
  /** The run id. */
  readonly id: Bytes;
  readonly plan: Plan;
  readonly recipe: Recipe;
  /** As in a query file, such as "centralDP". */
  readonly model: string;
  readonly epsilon: number;
  readonly delta: number;
  readonly payloadSize: number;
  /** The SQL's columns that an encoder takes, in order: the dimensions, then each column that a metric reads. */
  readonly inputs: readonly string[];
  /** Says whether the reports are secret, and yet the time that the enclave takes over them can show what they hold. */
  tooWide(): boolean;
  /** Only a test may pass a generator. */
  newEncoder(random?: Random): Encoder;
  /** Returns the payload of a device whose SQL did not finish. Only a profile tells it from that of a device with no rows. */
  empty(random?: Random): Bytes;
}

/** Bounds one device's rows as they come, and makes its payload. */
export interface Encoder {
  /** Takes a row of the codec's inputs. It keeps no reference to the array, or to any bytes in it. */
  add(row: readonly Cell[]): void;
  /** Returns about how many bytes its rows take, and will need to finish. What an empty report takes too, no limit can save. */
  held(): number;
  /** Each call draws new noise, so only one payload may ever be sent. It throws past the deadline, which is by performance.now(). */
  payload(deadline: number): Bytes;
}

/** Reads an untrusted plan. It throws an Error whose message is the reason for refusing it. */
export function openPlan(bytes: Bytes): Codec {
  const { plan, shape, privacy } = readPlan(bytes);
  const recipe = readStrictly(RecipeSchema, plan.recipe, "the plan's recipe");
  const spec = readSpec(recipe, privacy);
  const scheme = recipe.profile === Profile.UNSPECIFIED ? schemeOf(spec, shape) : new ProfileScheme(spec, recipe.profile);
  // A tighter shape would make the enclave drop some reports by their content, and with them any noise that they carry.
  if (!sameShape(scheme.shape, shape)) throw new Error("the plan's shape does not match its recipe");
  return {
    id: Uint8Array.from(sha256(bytes)),
    plan,
    recipe,
    shape,
    privacy,
    model: modelName(privacy.model),
    epsilon: privacy.epsilon,
    delta: privacy.delta,
    payloadSize: payloadSize(shape),
    inputs: [...recipe.dimensions.map((d) => d.column), ...spec.columns.map((c) => c.name)],
    tooWide: () => tooWide({ shape, privacy }),
    newEncoder: (random = new Random()) => newEncoder(spec, scheme, random),
    empty: (random = new Random()) => writePayload(shape, scheme.entries([], random), Infinity),
  };
}

function schemeOf(spec: Spec, planned: Shape): Scheme {
  switch (spec.privacy.model) {
    case Model.LOCAL_DP:
      return local(spec, planned);
    case Model.SAMPLE_AND_THRESHOLD:
      return sampled(spec);
    case Model.DISTRIBUTED_DP:
      return distributed(spec);
    default:
      return additive(spec);
  }
}

/** About what an entry, and a slot of the one block that is being written, take in memory. */
const [entryBytes, slotBytes] = [160, 120];

function newEncoder(spec: Spec, scheme: Scheme, random: Random): Encoder {
  const rows = new Rows(spec, random);
  const census = scheme instanceof ProfileScheme ? new Census(scheme, random) : undefined;
  const { shape } = scheme;
  const widest = Math.max(0, ...shape.blocks.map((b) => Math.min(b.slots, b.norm)));
  const toFinish = (): number => rows.kept.groups.length * entryBytes + Math.min(widest, rows.kept.numbers / spec.width) * slotBytes;
  return {
    add(row) {
      const key = rows.add(row);
      if (key !== undefined) census?.add(key, row);
    },
    held: () => rows.kept.held() + (census?.keys.held() ?? 0) + toFinish(),
    payload: (deadline) => writePayload(shape, census ? [census.entry(rows)] : scheme.entries(rows.kept.groups, random), deadline),
  };
}
