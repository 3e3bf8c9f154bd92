// The checks of a plan that need no recipe, and which the enclave makes too.

import { create } from "@bufbuild/protobuf";
import { Mechanism, Model, type Plan, PlanSchema, PrivacySchema, ShapeSchema } from "../gen/pawpaw/plan/v1/plan_pb.js";
import { readStrictly } from "../protocol/protobuf.js";
import { gaussianNoise, planned } from "./gaussian.js";
import { firstRoom } from "./growth.js";
import { within } from "./numbers.js";
import { declared, maxKeyBytes, maxKeys, maxNorm, payloadSize, type Shape, type Terms } from "./shape.js";

const version = 1;
const maxPlanBytes = 2 << 20;
const maxPayloadBytes = 2 << 20;
const maxBlocks = 1024;
const maxCells = 1 << 22;
const maxReleases = 1000;
const maxFirstRoom = 2 ** 34;
const maxSigma = 2 ** 48;

const overflow = "the sums or their noise could overflow";

/** Returns a privacy model's name in a query file. */
export const modelName = (model: Model): string => ["", "centralDP", "noDP", "localDP", "sampleAndThreshold", "distributedDP"][model] ?? "";

/** Reads a plan from untrusted bytes. */
export function readPlan(bytes: Uint8Array): Terms & { plan: Plan } {
  if (bytes.length > maxPlanBytes) throw new Error(`the plan has ${bytes.length} bytes, over the limit of ${maxPlanBytes}`);
  const plan = readStrictly(PlanSchema, bytes, "the plan");
  if (plan.version !== version) throw new Error(`the plan has version ${plan.version}, and this build reads version ${version}`);
  const terms = { shape: readShape(plan), privacy: plan.privacy ?? create(PrivacySchema) };
  checkPrivacy(terms);
  checkSizes(terms);
  return { plan, ...terms };
}

function readShape({ shape = create(ShapeSchema) }: Plan): Shape {
  if (shape.domainSize > 0 === shape.maxKeyBytes > 0) throw new Error("the plan must have either declared or open keys");
  if (shape.maxKeyBytes > maxKeyBytes || !within(shape.maxKeys, 1, maxKeys) || shape.blocks.length > maxBlocks) {
    throw new Error("the plan's keys or blocks are out of range");
  }
  const blocks = shape.blocks.map((b) => ({ ...b, norm: Number(b.norm), slotBound: Number(b.slotBound) }));
  let cells = 1;
  for (const b of blocks) {
    if (b.norm > maxNorm) throw new Error(overflow);
    if (b.slots === 0 || !within(b.slotBound, 1, b.norm) || !within(b.weight, 0.01, 100)) {
      throw new Error("a block of the plan is out of range");
    }
    cells += b.presence ? Math.ceil(b.slots / 8) : b.slots;
  }
  cells *= Math.max(1, shape.domainSize);
  if (cells > maxCells) throw new Error(`a release would be too large: ${cells} numbers, over the limit of ${maxCells}`);
  return { ...shape, blocks };
}

function checkPrivacy(terms: Terms): void {
  const { releases, lastShare, mechanism, model } = terms.privacy;
  if (!within(releases, 1, maxReleases) || !(releases === 1 ? lastShare === 1 : within(lastShare, 1 / maxReleases, 0.99))) {
    throw new Error("the plan's releases are out of range");
  }
  const mechanismFits = mechanism === Mechanism.UNSPECIFIED || (mechanism === Mechanism.GAUSSIAN && model === Model.CENTRAL_DP);
  if (!fitsModel(terms) || !mechanismFits) throw new Error(`the plan's parameters are not valid under ${modelName(model)}`);
}

function fitsModel({ shape, privacy }: Terms): boolean {
  const [epsilon, delta, once] = [within(privacy.epsilon, 0.001, 100), within(privacy.delta, 1e-12, 0.01), privacy.releases === 1];
  switch (privacy.model) {
    case Model.CENTRAL_DP:
      return epsilon && delta;
    case Model.NO_DP:
      return privacy.epsilon === 0 && privacy.delta === 0;
    case Model.LOCAL_DP:
      return epsilon && privacy.delta === 0 && declared(shape);
    case Model.SAMPLE_AND_THRESHOLD:
      // A sum, a second key under the same coin or a second release would each undo the sampling.
      return epsilon && delta && shape.blocks.length === 0 && shape.maxKeys === 1 && once;
    case Model.DISTRIBUTED_DP:
      // The difference of two releases could hold too few shares.
      return epsilon && privacy.delta === 0 && declared(shape) && privacy.minReports > 0 && once;
    default:
      throw new Error(`the plan has privacy model ${privacy.model}, which this build does not know`);
  }
}

function checkSizes(terms: Terms): void {
  const { shape, privacy } = terms;
  const size = payloadSize(shape);
  if (size > maxPayloadBytes) throw new Error(`each report would be too large: ${size} bytes, over the limit of ${maxPayloadBytes}`);
  if (!declared(shape) && firstRoom(terms) > maxFirstRoom) {
    throw new Error("each report would be too large for open keys at this epsilon: a snapshot that hides one would pass 16 GiB");
  }
  if (privacy.model !== Model.CENTRAL_DP) return;
  for (const allowance of planned(shape, privacy, privacy)) {
    const { deviceSigma, sigmas } = gaussianNoise(shape, allowance);
    if (!(Math.max(deviceSigma, ...sigmas) <= maxSigma)) throw new Error(overflow);
  }
}
