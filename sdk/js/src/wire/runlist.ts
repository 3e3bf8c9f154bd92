// The list of runs sends each enclave's evidence, and each certificate, once.
import { type Bytes, join } from "../base/bytes.js";
import { EvidenceSchema } from "../gen/pawpaw/attest/v1/attest_pb.js";
import { ListRunsResponseSchema, type Run } from "../gen/pawpaw/device/v1/device_pb.js";
import { about, orElse } from "../protocol/explain.js";
import { decode, maxParts } from "../protocol/protobuf.js";

/** Bounds the work that one list can cause. */
const maxRuns = 1000;
// A few bytes of a list can name a large piece many times.
const maxEvidenceBytes = 256 << 10;
const maxTotalBytes = 16 << 20;

export interface RunList {
  runs: Run[];
  /** The server's clock, in Unix milliseconds. */
  now: number;
  /** Empty if the server has none. */
  statement: Bytes;
}

/** Reads an untrusted list, and gives each key the evidence that it names, or none. Keys share what they get. */
export function readList(encoded: Bytes): RunList {
  const list = about("reading the response", () => decode(ListRunsResponseSchema, encoded));
  const allowance = { parts: maxParts };
  let total = 0;
  const evidence = orElse("the list's evidence is malformed or too large", () =>
    list.evidence.map((shared) => {
      const pieces = shared.pieces.flatMap((index) => list.pieces.slice(index, index + 1));
      const size = pieces.reduce((n, piece) => n + piece.length, 0);
      if (pieces.length < shared.pieces.length || size > maxEvidenceBytes || (total += size) > maxTotalBytes) throw new RangeError();
      return decode(EvidenceSchema, join(pieces), allowance);
    }),
  );
  const runs = list.runs.slice(0, maxRuns);
  for (const key of runs.flatMap((run) => run.keys)) key.evidence = evidence[key.evidenceNumber - 1];
  // The bound keeps the arithmetic on a hostile server's time exact.
  return { runs, now: Math.min(Math.max(Number(list.now), 0), 2 ** 48), statement: new Uint8Array(list.statement) };
}
