import { messageOf } from "../../src/base/errors.js";
import { Terms } from "../../src/protocol/terms.js";
import { fromBase64 } from "../../src/protocol/text.js";
import type { Server } from "../../src/server.js";
import { answerCases } from "./peer.js";

await answerCases(({ Server, Proof, Now, Day }: { Server: Server; Proof: string | null; Now: number; Day: number }) => {
  try {
    const shipped = Terms.shipped(Server, () => Now);
    const terms = Proof === null ? shipped : shipped.under(fromBase64(Proof));
    return { Number: terms.number, Route: terms.route().toString(), IssuerKey: terms.issuerKey(Day), Lapsed: terms.lapse() !== undefined };
  } catch (error) {
    return { Refusal: messageOf(error) };
  }
});
