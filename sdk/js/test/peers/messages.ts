import { create, toBinary } from "@bufbuild/protobuf";
import { sha256 } from "@noble/hashes/sha2.js";
import { type Bytes, toHex, toUtf8 } from "../../src/base/bytes.js";
import { ListRunsResponseSchema } from "../../src/gen/pawpaw/device/v1/device_pb.js";
import { encodeRequest, parseResponse } from "../../src/protocol/bhttp.js";
import { seal } from "../../src/protocol/seal.js";
import { fromBase64 } from "../../src/protocol/text.js";
import { planParts } from "../../src/protocol/protobuf.js";
import { readList } from "../../src/wire/runlist.js";
import { answerCases } from "./peer.js";

const none = new Uint8Array();

/** Each takes the parts of a case. */
const steps: Record<string, (...parts: Bytes[]) => Uint8Array | Promise<Uint8Array>> = {
  list(encoded) {
    const { runs, now, statement } = readList(encoded);
    return sha256(toBinary(ListRunsResponseSchema, create(ListRunsResponseSchema, { runs, now: BigInt(now), statement })));
  },
  parts: (plan) => toUtf8(String(planParts(plan, 40))),
  request: (content) => encodeRequest("/path", [["content-type", "application/proto"]], content),
  response(encoded) {
    const { status, header, content } = parseResponse(encoded);
    return toUtf8(`${status} ${header.length} ${toHex(content)}`);
  },
  seal: (suite, key = none, run = none, payload = none) => seal(suite[0] ?? 0, key, run, payload),
};

// A refusal is null.
await answerCases(async ({ Step, Parts }: { Step: string; Parts: (string | null)[] }) => {
  const step = steps[Step];
  if (!step) throw new Error(`there is no step ${Step}`);
  try {
    return Buffer.from(await step(...Parts.map((part) => fromBase64(part ?? "")))).toString("base64");
  } catch {
    return null;
  }
});
