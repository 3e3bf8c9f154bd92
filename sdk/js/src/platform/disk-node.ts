import { link, open, readFile } from "node:fs/promises";

import type { Bytes } from "../base/bytes.js";
import { messageOf, PawpawError } from "../base/errors.js";

export const codeOf = (error: unknown): string | undefined => (error as NodeJS.ErrnoException).code;

/** Returns undefined for a failure with one of some codes. */
export async function unless<T>(codes: string[], work: Promise<T>): Promise<T | undefined> {
  try {
    return await work;
  } catch (error) {
    if (codes.includes(codeOf(error) ?? "")) return undefined;
    throw error;
  }
}

export const readIfPresent = (path: string) =>
  unless(
    ["ENOENT"],
    readFile(path).then((b) => new Uint8Array(b)),
  );

export async function writeDurably(path: string, content: Bytes): Promise<void> {
  const file = await open(path, "w", 0o600);
  try {
    await file.writeFile(content);
    await file.sync();
  } finally {
    await file.close();
  }
}

export async function syncFolder(path: string): Promise<void> {
  if (process.platform === "win32") return; // it cannot open a folder
  const folder = await open(path, "r");
  await folder.sync().finally(() => folder.close());
}

/** Gives a file a second name, unless that is taken or the file has been swept away. */
export const claim = async (from: string, to: string) =>
  (await unless(
    ["EEXIST", "ENOENT"],
    link(from, to).then(() => true),
  )) ?? false;

export async function explained<T>(work: () => Promise<T>): Promise<T> {
  let timer: NodeJS.Timeout | undefined;
  // A network file system may never answer. One change can take many writes, each of which waits for the disk.
  const late = new Promise<never>((_, reject) => {
    timer = setTimeout(() => reject(new PawpawError("busy", "the store's directory did not answer")), 120_000);
  });
  try {
    return await Promise.race([work(), late]);
  } catch (error) {
    if (error instanceof PawpawError) throw error;
    const full = ["ENOSPC", "EDQUOT", "EFBIG"].includes(codeOf(error) ?? "");
    throw new PawpawError(full ? "no space" : "no storage", `the store's directory cannot be used: ${messageOf(error)}`);
  } finally {
    clearTimeout(timer);
  }
}
