import { create } from "@bufbuild/protobuf";
import { RecipeSchema } from "../../src/gen/pawpaw/recipe/v1/recipe_pb.js";
import { unmet } from "../../src/recipe/eligibility.js";
import { answerCases } from "./peer.js";

await answerCases((c: { Tests: string[][]; Device: Record<string, string[]> }) => {
  const eligibility = c.Tests.map((anyOf, i) => ({ attribute: String(i), anyOf }));
  return unmet(create(RecipeSchema, { eligibility }), new Map(Object.entries(c.Device))) ?? "";
});
