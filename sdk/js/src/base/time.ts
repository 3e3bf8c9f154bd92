export const second = 1000;
export const minute = 60 * second;
export const hour = 60 * minute;
export const day = 24 * hour;

/** The longest that any row is kept. */
export const maxRetention = 30 * day;

/** A timer for longer than this overflows, and ends at once. */
export const longestTimer = 2 ** 31 - 1;

/** Resolves after some time, or as soon as the signal aborts. */
export function sleep(ms: number, signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    const wake = () => {
      clearTimeout(timer);
      signal.removeEventListener("abort", wake);
      resolve();
    };
    const timer = setTimeout(wake, Math.max(0, Math.min(ms, longestTimer)));
    signal.addEventListener("abort", wake);
    if (signal.aborted) wake();
  });
}

/** Returns a controller that aborts by itself after some time, or when its parent does. Abort it to free its timer. */
export function deadline(ms: number, parent: AbortSignal): AbortController {
  const child = new AbortController();
  const abort = () => child.abort();
  parent.addEventListener("abort", abort);
  if (parent.aborted) abort();
  void sleep(ms, child.signal).then(() => {
    parent.removeEventListener("abort", abort);
    abort();
  });
  return child;
}
