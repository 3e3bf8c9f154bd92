import { fromHex, fromUtf8, toHex, toUtf8, type Bytes } from "../base/bytes.js";
import { kindOf, PawpawError } from "../base/errors.js";
import { everything } from "../budget/account.js";
import { wholeDays } from "../budget/span.js";
import { blankLine, newName, newState, recordsOf, type Book, type State } from "./ledger.js";
import { newIndex, Snapshot, type Index } from "./snapshot.js";
import { importKey, type Changes, type Shelf } from "./shelf.js";
import { decode, encode, retry, Vault } from "./vault.js";

/** The record "store", which alone is not encrypted. */
interface Header {
  readonly version: number;
  readonly salt: string;
  /** Nothing, sealed, which tells a wrong key from damage. */
  readonly check: string;
}

const version = 1;

async function derive(shelf: Shelf, key: Uint8Array | undefined, salt: string): Promise<Vault> {
  const master = await (key ? importKey(key) : shelf.ownKey());
  const bits = await crypto.subtle.sign("HMAC", master, toUtf8(`pawpaw/v1 store ${salt}`));
  const half = (at: number, cipher: string) =>
    crypto.subtle.importKey("raw", bits.slice(at, at + 32), cipher, false, ["encrypt", "decrypt"]);
  return new Vault(shelf, { records: await half(0, "AES-GCM"), notes: await half(32, "AES-CTR") });
}

async function unlock(shelf: Shelf, key: Uint8Array | undefined, stored: Bytes): Promise<Vault> {
  let header: Header, check: Bytes | undefined;
  try {
    header = JSON.parse(fromUtf8(stored)) as Header;
    if (!(header.version > version)) check = fromHex(header.check);
  } catch {
    throw new PawpawError("damaged", "the store's header is corrupt; call repair");
  }
  if (!check) throw new PawpawError("failed", `the store has version ${header.version}, and this SDK reads ${version}`);
  const vault = await derive(shelf, key, header.salt);
  if (!(await vault.tryOpen("store", check)))
    throw new PawpawError("wrong key", "the store was made with another key; find that, or call repair");
  return vault;
}

/** Writes a header with a new salt, and records under it. */
async function create(shelf: Shelf, key: Uint8Array | undefined, was: Bytes | undefined, plain: Changes): Promise<Vault | undefined> {
  const salt = newName();
  const vault = await derive(shelf, key, salt);
  const changes = await vault.sealAll(plain.set("index", encode(newIndex())));
  changes.set("store", encode({ version, salt, check: toHex(await vault.seal("store", new Uint8Array())) } satisfies Header));
  return (await shelf.swap("store", was, changes)) ? vault : undefined;
}

const withLedger = (changes: Changes, state: State, book: Book) => changes.set("state", encode(state)).set("book", encode(book));

/** Opens the store on a shelf, and creates it the first time. */
export function openVault(shelf: Shelf, key: Uint8Array | undefined): Promise<Vault> {
  return retry(async () => {
    const [header, state] = await shelf.read(["store", "state"]);
    if (header ?? state) return unlock(shelf, key, header ?? new Uint8Array());
    return create(shelf, key, undefined, withLedger(new Map(), newState(), { entries: [], charges: [] }));
  });
}

/** A ledger in which every day so far is spent, because nobody knows what the old one held. */
function lostLedger(changes: Changes, now: number): Changes {
  const cost = { epsilon: everything, delta: everything };
  const reason = "the record of earlier answers was damaged, so the whole budget counts as spent";
  return withLedger(
    changes,
    { ...newState(), lost: true },
    {
      entries: [{ ...blankLine, ...cost, key: "lost", time: now, status: "repaired", reason, final: true, spent: 0 }],
      charges: [{ ...wholeDays({ start: -8e15, end: now + 1 }), ...cost, muSquared: 0 }],
    },
  );
}

/** Replaces only what cannot be read. */
export async function repairStore(shelf: Shelf, key: Uint8Array | undefined, now: number): Promise<void> {
  const vault = await retry(async () => {
    const [header] = await shelf.read(["store"]);
    return openVault(shelf, key).catch(async (error: unknown) => {
      if (!["damaged", "wrong key"].includes(kindOf(error))) throw error;
      return create(shelf, key, header, lostLedger(new Map((await shelf.names()).map((name) => [name, undefined])), now));
    });
  });
  /** Gives `mend` the guard's content, the records that open, and changes that delete the others. */
  const check = (guard: string, pattern: RegExp, mend: (content: unknown, sound: Set<string>, changes: Changes) => void) =>
    retry(async () => {
      const [before] = await shelf.read([guard]);
      const names = (await shelf.names()).filter((name) => pattern.test(name));
      const records = await shelf.read(names);
      const sound = new Set<string>();
      for (const [i, name] of names.entries()) if (await vault.tryOpen(name, records[i])) sound.add(name);
      const changes: Changes = new Map(names.filter((name) => !sound.has(name)).map((name) => [name, undefined]));
      const plain = await vault.tryOpen(guard, before);
      mend(plain && decode(plain), sound, changes);
      return (await vault.swap(guard, before, changes)) || undefined;
    });
  // The power cut that did the damage may also have set the clock back, but not the one that the rows age by.
  const latest = await Snapshot.take(vault, () => now).then(
    ({ clock }) => clock.steady,
    () => now,
  );
  await check("state", /^(book|statement|report|plan)/, (state, sound, changes) => {
    if (state && ["book", ...recordsOf(state as State)].every((name) => sound.has(name))) return;
    for (const name of sound) if (name !== "statement") changes.set(name, undefined);
    lostLedger(changes, latest);
  });
  await check("index", /^page/, (content, sound, changes) => {
    const index = (content ?? newIndex()) as Index;
    index.pages = index.pages.filter((page) => sound.delete(page.name));
    for (const name of sound) changes.set(name, undefined);
    changes.set("index", encode(index));
  });
}
