// A device's side of the protocol: it lists runs, gets tokens and uploads reports.
import { create, toBinary } from "@bufbuild/protobuf";
import type { Bytes } from "../base/bytes.js";
import {
  IssueTokensRequestSchema,
  IssueTokensResponseSchema,
  ListRunsRequestSchema,
  Receipt,
  UploadRequestSchema,
  UploadResponseSchema,
} from "../gen/pawpaw/device/v1/device_pb.js";
import { about } from "../protocol/explain.js";
import { maxProofBytes } from "../protocol/proof.js";
import { decode } from "../protocol/protobuf.js";
import type { Route } from "../protocol/route.js";
import { type Issuer, maxTokensPerRequest, type Token } from "../protocol/token.js";
import { CallError, smallResponse, unary, type Way } from "./call.js";
import { type Line, readBody } from "./line.js";
import { readList, type RunList } from "./runlist.js";

const maxListBytes = 16 << 20;

/** Who asks for tokens. */
export interface Enrolment {
  issuer: Issuer;
  bearer: string;
  installation?: Bytes;
}

const refusals = {
  "too large": "the upload is too large for the server or a proxy before it",
  token: "the upload's token was refused",
  refused: "the upload was refused",
};

/** Says that sending an upload again as it is would not help: split the batch, get new tokens, or give up this one request. */
export class UploadRefused extends Error {
  override readonly name = "UploadRefused";

  constructor(
    readonly why: keyof typeof refusals,
    cause: Error,
  ) {
    super(`${refusals[why]}: ${cause.message}`, { cause });
  }
}

const overLimit = (error: unknown): boolean => error instanceof CallError && error.code === "resource_exhausted";

function refusal(error: unknown): unknown {
  if (!(error instanceof CallError)) return error;
  const { status, code } = error;
  if (status === 413 || overLimit(error)) return new UploadRefused("too large", error);
  if (code === "unauthenticated") return new UploadRefused("token", error);
  return status >= 400 && status < 500 && status !== 408 && status !== 429 ? new UploadRefused("refused", error) : error;
}

/** A way to the server. Tokens must come by one whose line carries nothing else. */
export class Connection {
  readonly #way: Way;

  /** Only `signal` ends a call that gets no answer, so it needs a deadline. `count` gets the bytes of every body, those of failed calls too. */
  constructor(route: Route, line: Line, signal: AbortSignal, count: (bytes: number) => void) {
    this.#way = { route, line, signal, count };
  }

  /** Returns the first 1,000 open runs, from a response of about limit bytes at most. */
  async list(suite: number, limit: number): Promise<RunList> {
    const call = {
      path: "/pawpaw.device.v1.DeviceService/ListRuns",
      body: toBinary(ListRunsRequestSchema, create(ListRunsRequestSchema, { suite })),
      limit: limit > smallResponse ? Math.min(Math.floor(limit), maxListBytes) : smallResponse,
    };
    return readList(await unary(this.#way, call));
  }

  /** Gets one lot of a day's tokens: up to most, or up to least if the device's quota has no room for that. */
  async tokens({ issuer, bearer, installation }: Enrolment, day: number, least: number, most: number): Promise<Token[]> {
    const path = "/pawpaw.device.v1.IssuerService/IssueTokens";
    const fewest = Math.min(Math.max(least, 1), maxTokensPerRequest);
    for (let n = Math.min(most, maxTokensPerRequest); ; n = Math.max(n >> 1, fewest)) {
      try {
        return await issuer.fetch(day, n, async (blinded) => {
          const body = toBinary(IssueTokensRequestSchema, create(IssueTokensRequestSchema, { day, blinded, installation }));
          const response = await unary(this.#way, { path, body, bearer, limit: smallResponse });
          return about("reading the response", () => decode(IssueTokensResponseSchema, response));
        });
      } catch (error) {
        if (n <= fewest || !overLimit(error)) throw error;
      }
    }
  }

  /** Returns a receipt for each report. Any that is not final is RETRY. An error that is no UploadRefused may pass. */
  async upload(token: Token, reports: readonly { runId: Bytes; sealed: Bytes }[]): Promise<Receipt[]> {
    const path = "/pawpaw.device.v1.DeviceService/Upload";
    const body = toBinary(UploadRequestSchema, create(UploadRequestSchema, { token, reports: [...reports] }));
    const response = await unary(this.#way, { path, body, limit: smallResponse }).catch((error: unknown) => {
      throw refusal(error);
    });
    const { receipts } = about("reading the response", () => decode(UploadResponseSchema, response));
    return reports.map((_, i) => {
      const receipt = receipts[i] ?? Receipt.RETRY;
      return receipt >= Receipt.ACCEPTED && receipt < Receipt.RETRY ? receipt : Receipt.RETRY;
    });
  }

  /** Closes the line. */
  close(): void {
    this.#way.line.close();
  }
}

/** Gets a mirror's statement. It says nothing of what the device holds, and leaves the line open. */
export async function download(line: Line, url: string, signal: AbortSignal, count: (bytes: number) => void): Promise<Bytes> {
  const incoming = await line.send({ url, headers: {}, signal });
  if (incoming.status === 200) return readBody(incoming, maxProofBytes, count);
  incoming.discard();
  throw new Error(`the answer has the status ${incoming.status}`);
}
