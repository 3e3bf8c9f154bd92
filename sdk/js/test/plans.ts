import { create, type MessageInitShape, toBinary } from "@bufbuild/protobuf";
import type { Bytes } from "../src/base/bytes.js";
import { Model, PlanSchema, PrivacySchema } from "../src/gen/pawpaw/plan/v1/plan_pb.js";
import { type Recipe, RecipeSchema } from "../src/gen/pawpaw/recipe/v1/recipe_pb.js";
import type { Block, Shape } from "../src/recipe/shape.js";

type Fields<Message> = Partial<Omit<Message, "$typeName" | "$unknown">>;

/** Returns a plan that by default counts devices under noDP. Nothing checks it. */
export function planOf(
  recipe: Fields<Exclude<MessageInitShape<typeof RecipeSchema>, Recipe>> | Uint8Array,
  { blocks = [], ...shape }: Partial<Shape> = {},
  privacy: Fields<MessageInitShape<typeof PrivacySchema>> = {},
): Bytes {
  const wide = (b: Block) => ({ ...b, norm: BigInt(b.norm), slotBound: BigInt(b.slotBound) });
  const plan = create(PlanSchema, {
    version: 1,
    recipe:
      recipe instanceof Uint8Array
        ? recipe
        : toBinary(RecipeSchema, create(RecipeSchema, { maxKeysPerDevice: 1, maxRowsPerKey: 1, sampleRate: 1, ...recipe })),
    shape: { domainSize: 1, maxKeys: 1, ...shape, blocks: blocks.map(wide) },
    privacy: { model: Model.NO_DP, releases: 1, lastShare: 1, ...privacy },
  });
  return toBinary(PlanSchema, plan);
}
