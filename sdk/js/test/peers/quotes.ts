import { fromBinary } from "@bufbuild/protobuf";
import { messageOf } from "../../src/base/errors.js";
import { AttestedKeySchema } from "../../src/gen/pawpaw/attest/v1/attest_pb.js";
import { fromBase64 } from "../../src/protocol/text.js";
import { Verifier } from "../../src/protocol/verifier.js";
import type { Trust } from "../../src/server.js";
import { answerCases } from "./peer.js";

// One verifier judges a case's steps, so that its cache is tried too. A verdict is the reason, or "".
await answerCases(async ({ Trust, Steps }: { Trust: Trust; Steps: { Now: number; Run: string; Key: string }[] }) => {
  let now = 0;
  const verifier = new Verifier(Trust, () => now);
  const verdicts: string[] = [];
  for (const { Now, Run, Key } of Steps) {
    now = Now;
    verdicts.push(await verifier.verify(fromBase64(Run), [fromBinary(AttestedKeySchema, fromBase64(Key))]).then(() => "", messageOf));
  }
  return verdicts;
});
