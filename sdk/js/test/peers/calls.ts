import { fetchLine } from "../../src/wire/fetch.js";
import { nodeLine } from "../../src/wire/node.js";
import { type Errand, runErrand } from "./errand.js";
import { answerCases } from "./peer.js";

// A loaded machine must not look like a place that is gone.
const patience = 60_000;

await answerCases((errand: Errand) => runErrand(errand, () => (errand.Line === "node" ? nodeLine : fetchLine)(patience)));
