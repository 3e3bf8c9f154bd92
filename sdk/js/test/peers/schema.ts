import { messageOf } from "../../src/base/errors.js";
import { readSchema } from "../../src/schema/schema.js";
import { answerCases } from "./peer.js";

await answerCases((sql: string) => {
  try {
    return { tables: readSchema(sql) };
  } catch (error) {
    return { error: messageOf(error) };
  }
});
