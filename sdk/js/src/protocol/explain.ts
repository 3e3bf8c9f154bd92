import { messageOf } from "../base/errors.js";

/** Runs a step, and puts what it was about before the message of its error. */
export function about<T>(what: string, step: () => T): T {
  try {
    return step();
  } catch (cause) {
    throw new Error(`${what}: ${messageOf(cause)}`, { cause });
  }
}

/** Runs a step, and gives a message in place of its error's, which may be a library's. */
export function orElse<T>(message: string, step: () => T): T {
  try {
    return step();
  } catch (cause) {
    throw new Error(message, { cause });
  }
}
