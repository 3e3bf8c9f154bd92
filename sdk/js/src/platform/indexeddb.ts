import { equal, type Bytes } from "../base/bytes.js";
import { messageOf, PawpawError } from "../base/errors.js";
import { hmac, storeTimeout, type Changes, type Shelf } from "../store/shelf.js";

type Area = "records" | "notes" | "owner";

// A closing page cannot wait to read the owner's choice. So each note is written with a probe, and a unique index lets only
// one of these two keys hold the mark. The probe fails once the owner has opted out, and that undoes the note.
const [optedOut, probe, mark] = ["opted-out", "probe", { mark: 1 }];

function explain(error: unknown): PawpawError {
  const name = error instanceof Error ? error.name : "";
  if (name === "QuotaExceededError") return new PawpawError("no space", "the browser has no room for the store");
  return new PawpawError("no storage", `the browser's storage is denied or gone: ${name} ${messageOf(error)}`);
}

/** Some browsers leave a request unanswered for good. */
function inTime<T>(start: (resolve: (value: T) => void, reject: (error: unknown) => void) => void): Promise<T> {
  let timer: ReturnType<typeof setTimeout>;
  return new Promise<T>((resolve, reject) => {
    const after = (then: () => void) => (timer = setTimeout(then, storeTimeout / 2));
    // A page that was frozen, or held by a dialog, may hear of its timer before it hears of the answer.
    after(() => after(() => reject(new PawpawError("busy", "the browser's storage did not answer"))));
    start(resolve, reject);
  })
    .catch((error: unknown) => Promise.reject(error instanceof PawpawError ? error : explain(error)))
    .finally(() => clearTimeout(timer));
}

/** Once the browser has cleared the database, every call of the shelf fails with "no storage". */
export function openIndexedDb(name: string): Promise<Shelf> {
  return inTime((resolve, reject) => {
    if (!isSecureContext) throw new PawpawError("no storage", "the page must come over https, or from this machine");
    const request = indexedDB.open(name, 1);
    request.onupgradeneeded = () => {
      const create = (area: Area) => request.result.createObjectStore(area, { autoIncrement: area === "notes" });
      create("records");
      create("notes");
      create("owner").createIndex("mark", "mark", { unique: true });
    };
    request.onerror = (event) => {
      event.preventDefault();
      reject(request.error);
    };
    request.onsuccess = () => {
      // An open connection would hold up whoever deletes the database.
      request.result.onversionchange = () => request.result.close();
      resolve(new IndexedDb(request.result));
    };
  });
}

class IndexedDb implements Shelf {
  constructor(private readonly db: IDBDatabase) {}

  /** Starts a transaction at once. `use` makes the requests, and returns a way to read their outcome when it has committed. */
  private transact<T>(
    areas: Area[],
    mode: "read" | "relaxed" | "strict",
    use: (area: (name: Area) => IDBObjectStore) => () => T,
  ): Promise<T> {
    return inTime((resolve, reject) => {
      const tx = mode === "read" ? this.db.transaction(areas) : this.db.transaction(areas, "readwrite", { durability: mode });
      const outcome = use((name) => tx.objectStore(name));
      tx.oncomplete = () => resolve(outcome());
      tx.onabort = () => reject(tx.error);
    });
  }

  read(names: readonly string[]): Promise<(Bytes | undefined)[]> {
    return this.transact(["records"], "read", (area) => {
      const requests = names.map((name) => area("records").get(name));
      return () => requests.map((r) => r.result as Bytes | undefined);
    });
  }

  swap(guard: string, was: Bytes | undefined, changes: Changes): Promise<boolean> {
    return this.transact(["records"], "strict", (area) => {
      const records = area("records");
      const request = records.get(guard);
      let same = false;
      request.onsuccess = () => {
        const is = request.result as Bytes | undefined;
        same = is && was ? equal(is, was) : is === was;
        if (!same) return;
        for (const [name, content] of changes) {
          if (content) records.put(content, name);
          else records.delete(name);
        }
      };
      return () => same;
    });
  }

  names(): Promise<string[]> {
    return this.transact(["records"], "read", (area) => {
      const request = area("records").getAllKeys();
      return () => request.result as string[];
    });
  }

  async addNote(note: Bytes): Promise<boolean> {
    try {
      const [out, name] = await this.transact(["notes", "owner"], "relaxed", (area) => {
        const [choice, added] = [area("owner").count(optedOut), area("notes").add(note)];
        // After an early commit, Firefox heeds the failure of only the last request.
        area("owner").put(mark, probe).onerror = (event) => event.stopPropagation();
        area("notes").transaction.commit();
        return () => [choice.result, added.result as number];
      });
      // Another browser may heed none.
      if (out) await this.discardNotes([String(name)]);
      return !out;
    } catch (error) {
      if (await this.optedOut()) return false;
      throw error;
    }
  }

  notes(): Promise<Map<string, Bytes>> {
    return this.transact(["notes"], "read", (area) => {
      const [keys, notes] = [area("notes").getAllKeys(), area("notes").getAll()];
      return () => new Map((keys.result as number[]).map((key, i) => [String(key), notes.result[i] as Bytes]));
    });
  }

  discardNotes(names: readonly string[]): Promise<void> {
    return this.transact(["notes"], "relaxed", (area) => {
      for (const name of names) area("notes").delete(Number(name));
      return () => undefined;
    });
  }

  optedOut(): Promise<boolean> {
    return this.transact(["owner"], "read", (area) => {
      const request = area("owner").count(optedOut);
      return () => request.result > 0;
    });
  }

  setOptedOut(out: boolean): Promise<void> {
    return this.transact(["owner"], "strict", (area) => {
      area("owner").delete(out ? probe : optedOut);
      if (out) area("owner").put(mark, optedOut);
      return () => undefined;
    });
  }

  /** No script can export it, but any script of the origin can use it. */
  async ownKey(): Promise<CryptoKey> {
    const fresh = await crypto.subtle.generateKey(hmac, false, ["sign"]);
    return this.transact(["owner"], "strict", (area) => {
      const request = area("owner").get("key");
      request.onsuccess = () => {
        if (!request.result) area("owner").put(fresh, "key");
      };
      return () => (request.result as CryptoKey | undefined) ?? fresh;
    });
  }

  close(): void {
    this.db.close();
  }
}
