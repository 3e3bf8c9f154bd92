import { readlinkSync, rmSync, symlinkSync } from "node:fs";
import { join } from "node:path";

import { sleep } from "../base/time.js";
import { newName } from "../store/ledger.js";
import { codeOf } from "./disk-node.js";

function holderOf(path: string): string {
  try {
    return readlinkSync(path);
  } catch {
    return "";
  }
}

function isAlive(holder: string): boolean {
  const [pid = 0, until = 0] = holder.split(" ").map(Number);
  try {
    // The signal 0 only asks. An id can be used again, so the lock also has an end.
    return pid > 0 && Date.now() < until && process.kill(pid, 0);
  } catch (error) {
    return codeOf(error) === "EPERM";
  }
}

/** A lock is a symbolic link that names its holder. Where none can be made, the caller goes ahead. */
export async function lockFile(dir: string, signal: AbortSignal): Promise<() => void> {
  const path = join(dir, "check-in.lock");
  const remove = (holder: string) => {
    try {
      if (holderOf(path) === holder) rmSync(path, { force: true });
    } catch {
      // It lapses.
    }
  };
  while (!signal.aborted) {
    const me = `${process.pid} ${Date.now() + 5 * 60_000} ${newName()}`;
    try {
      symlinkSync(me, path);
      return () => remove(me);
    } catch (error) {
      if (codeOf(error) !== "EEXIST") break;
    }
    const holder = holderOf(path);
    if (!isAlive(holder)) remove(holder);
    await sleep(20, signal);
  }
  return () => undefined;
}
