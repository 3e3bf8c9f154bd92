import type { Spawn } from "../checkin/job.js";
import type { Shelf } from "../store/shelf.js";

/** What differs between a browser and Node. */
export interface Platform {
  /** Returns the store's full name, from what the app gave. */
  readonly locate: (store: string | undefined) => string;
  readonly openShelf: (store: string) => Promise<Shelf>;
  /**
   * Waits for the right to check in, among all who use a store, and returns its release. Once the signal aborts, it returns
   * without. So the lock only saves work: each change of the store checks for itself that it is still right.
   */
  readonly lock: (store: string, signal: AbortSignal) => Promise<() => void>;
  /** Returns a way to start the worker, and where that finds SQLite. */
  readonly worker: (assets: string | undefined) => { spawn: Spawn; wasm: string };
  /** True in a browser, whose storage belongs to the visitor. That it fails is not the page's fault, and nobody will come to repair it. */
  readonly forgiving: boolean;
  /** Calls back whenever the network returns, until the signal aborts. */
  readonly whenOnline?: (callback: () => void, signal: AbortSignal) => void;
}
