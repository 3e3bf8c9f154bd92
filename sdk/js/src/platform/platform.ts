import type { Order, Reply } from "../checkin/job.js";
import type { Shelf } from "../store/shelf.js";

/** What differs between a browser and Node. */
export interface Platform {
  /** Returns the store's full name, from what the app gave. */
  locate(store: string | undefined): string;
  openShelf(store: string): Promise<Shelf>;
  /**
   * Waits for a lock among all who use a store, and returns its release. Once the signal aborts, it returns without
   * the lock. So a lock only saves work: each change of the store checks for itself that it is still right.
   */
  lock(store: string, name: string, signal: AbortSignal): Promise<() => void>;
  /** Starts a worker. One that fails to load, or dies, gives a message to `died`. */
  spawn(assets: string | undefined, hear: (reply: Reply) => void, died: (why: string) => void): Thread;
  /** True in a browser, whose storage belongs to the visitor. That it fails is not the page's fault, and nobody will come to repair it. */
  readonly forgiving: boolean;
  /** Calls back whenever the network returns, until the signal aborts. */
  whenOnline?(callback: () => void, signal: AbortSignal): void;
}

export interface Thread {
  /** Where the worker finds SQLite. */
  readonly wasm: string;
  post(order: Order): void;
  stop(): void;
}
