/** What an app can do about an error. The README of this package explains each. */
export type ErrorKind = "failed" | "closed" | "damaged" | "wrong key" | "no space" | "busy" | "no storage";

/** Every error that the SDK gives. */
export class PawpawError extends Error {
  override readonly name = "PawpawError";

  constructor(
    readonly kind: ErrorKind,
    message: string,
  ) {
    super(message);
  }
}

export const messageOf = (error: unknown): string => (error instanceof Error ? error.message : String(error));

export const kindOf = (error: unknown): ErrorKind => (error instanceof PawpawError ? error.kind : "failed");

export const asPawpawError = (error: unknown): PawpawError =>
  error instanceof PawpawError ? error : new PawpawError("failed", messageOf(error));
