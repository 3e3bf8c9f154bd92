import { access, mkdir, readdir, readFile, rename, rm, writeFile } from "node:fs/promises";
import { join } from "node:path";

import { equal, randomBytes, type Bytes } from "../base/bytes.js";
import { newName } from "../store/ledger.js";
import { importKey, type Changes, type Shelf } from "../store/shelf.js";
import { encode, retry } from "../store/vault.js";
import { claim, explained, readIfPresent, syncFolder, unless, writeDurably } from "./disk-node.js";

/**
 * Node has no file locks, so a change is won by making a hard link, which fails if the name is taken. The folder "records"
 * has the file N.json, which says which file holds each record, and files N.RANDOM that were written for some N.
 */
interface Manifest {
  readonly generation: number;
  /** Undefined if the manifest is lost, which makes every record unreadable. */
  readonly files: ReadonlyMap<string, string> | undefined;
}

/** The app may have named a directory that has other files, and systems add their own. Those are never read or deleted. */
const listOwn = async (folder: string) => (await readdir(folder)).filter((file) => /^\d+(\.json|[.-][0-9a-f]{32}(\.part)?)$/.test(file));

export function openFiles(dir: string): Promise<Shelf> {
  return explained(async () => {
    for (const folder of ["records", "notes"]) await mkdir(join(dir, folder), { recursive: true, mode: 0o700 });
    return new Files(dir, join(dir, "records"), join(dir, "notes"));
  });
}

class Files implements Shelf {
  /** Notes are written one after another, so that their order is that of the calls, and few files are open. */
  private writing: Promise<unknown> = Promise.resolve();
  private lastNote = 0;
  /** The file of the record "store" when it was first seen. Once that has gone, a note would be under a key that nobody has. */
  private header: string | undefined;

  constructor(
    private readonly dir: string,
    private readonly records: string,
    private readonly inbox: string,
  ) {}

  private async newest(): Promise<{ generation: number; present: boolean }> {
    const files = await listOwn(this.records);
    const greatest = (some: string[]) => some.reduce((most, file) => Math.max(most, parseInt(file) || 0), 0);
    const generation = greatest(files.filter((file) => file.endsWith(".json")));
    // Files of the first generation alone are from a creation that was cut short.
    return generation > 0 || greatest(files) <= 1 ? { generation, present: true } : { generation: greatest(files), present: false };
  }

  /** Returns undefined if it has been replaced meanwhile. */
  private async manifest(): Promise<Manifest | undefined> {
    let { generation, present } = await this.newest();
    // A listing can miss both the old file and the new one, while a writer is at work.
    for (let again = 0; again < 3 && !present; again++) ({ generation, present } = await this.newest());
    if (generation === 0) return { generation, files: new Map() };
    if (!present) return { generation, files: undefined };
    const text = await unless(["ENOENT"], readFile(join(this.records, `${generation}.json`), "utf8"));
    if (text === undefined) return undefined;
    try {
      return { generation, files: new Map(Object.entries(JSON.parse(text) as Record<string, string>)) };
    } catch {
      return { generation, files: undefined };
    }
  }

  private async snapshot(names: readonly string[]): Promise<(Manifest & { contents: (Bytes | undefined)[] }) | undefined> {
    const manifest = await this.manifest();
    if (!manifest) return undefined;
    this.header ??= manifest.files?.get("store");
    const contents: (Bytes | undefined)[] = [];
    for (const name of names) {
      const file = manifest.files?.get(name);
      const content = file === undefined ? undefined : await readIfPresent(join(this.records, file));
      const lost = !manifest.files || (file !== undefined && !content);
      if (lost && (await this.newest()).generation !== manifest.generation) return undefined;
      contents.push(lost ? new Uint8Array() : content);
    }
    return { ...manifest, contents };
  }

  read(names: readonly string[]): Promise<(Bytes | undefined)[]> {
    return explained(async () => (await retry(() => this.snapshot(names))).contents);
  }

  swap(guard: string, was: Bytes | undefined, changes: Changes): Promise<boolean> {
    return explained(() =>
      retry(async () => {
        const base = await this.snapshot([guard]);
        if (!base) return undefined;
        const [is] = base.contents;
        if (!(is && was ? equal(is, was) : is === was)) return false;
        return (await this.commit(base, changes)) || undefined;
      }),
    );
  }

  private async commit(base: Manifest, changes: Changes): Promise<boolean> {
    const generation = base.generation + 1;
    const [files, written] = [new Map(base.files), new Array<string>()];
    const write = async (content: Bytes) => {
      const file = `${generation}.${newName()}`;
      written.push(file);
      await writeDurably(join(this.records, file), content);
      return file;
    };
    let won = false;
    try {
      for (const [name, content] of changes) {
        if (content) files.set(name, await write(content));
        else files.delete(name);
      }
      const draft = await write(encode(Object.fromEntries(files)));
      await syncFolder(this.records);
      // A slow writer must not take the name of a manifest that has come and gone. If that goes after this look, the draft goes first.
      const newest = await this.newest();
      won =
        (newest.present ? newest.generation === base.generation : !base.files) &&
        (await claim(join(this.records, draft), join(this.records, `${generation}.json`)));
    } finally {
      if (!won) await this.remove(this.records, written);
    }
    if (!won) return false;
    this.header ??= files.get("store");
    await syncFolder(this.records);
    const needed = new Set([...files.values(), `${generation}.json`]);
    const old = (await listOwn(this.records)).filter((file) => parseInt(file) <= generation && !needed.has(file));
    for (const manifests of [false, true])
      await this.remove(
        this.records,
        old.filter((file) => file.endsWith(".json") === manifests),
      );
    return true;
  }

  private async remove(folder: string, files: readonly string[]): Promise<void> {
    await Promise.all(files.map((file) => rm(join(folder, file), { force: true })));
  }

  names(): Promise<string[]> {
    return explained(async () => [...((await retry(() => this.manifest())).files?.keys() ?? [])]);
  }

  addNote(note: Bytes): Promise<boolean> {
    this.lastNote = Math.max(this.lastNote + 1, Date.now() * 1000);
    const path = join(this.inbox, `${String(this.lastNote).padStart(18, "0")}-${newName()}`);
    const added = this.writing.then(async () => {
      if (await this.optedOut()) return false;
      await access(join(this.records, this.header ?? ""));
      await writeFile(`${path}.part`, note, { mode: 0o600 }).catch(async (error: unknown) => {
        await rm(`${path}.part`, { force: true });
        throw error;
      });
      await rename(`${path}.part`, path);
      return true;
    });
    this.writing = added.catch(() => undefined);
    return explained(() => added);
  }

  notes(): Promise<Map<string, Bytes>> {
    return explained(async () => {
      const notes = new Map<string, Bytes>();
      for (const name of (await listOwn(this.inbox)).sort()) {
        // A part that is an hour old was left by a process that died. Listed as a torn note, it gets discarded.
        const note = !name.endsWith(".part")
          ? await readIfPresent(join(this.inbox, name))
          : Date.now() - parseInt(name) / 1000 > 3_600_000 && new Uint8Array();
        if (note) notes.set(name, note);
      }
      return notes;
    });
  }

  discardNotes(names: readonly string[]): Promise<void> {
    return explained(async () => {
      await this.remove(this.inbox, names);
      // The next index forgets these names, so a power cut must not bring the notes back.
      if (names.length > 0) await syncFolder(this.inbox);
    });
  }

  optedOut(): Promise<boolean> {
    return explained(async () => (await readIfPresent(join(this.dir, "opted-out"))) !== undefined);
  }

  setOptedOut(out: boolean): Promise<void> {
    return explained(async () => {
      await (out ? writeDurably(join(this.dir, "opted-out"), new Uint8Array()) : this.remove(this.dir, ["opted-out"]));
      await syncFolder(this.dir);
    });
  }

  ownKey(): Promise<CryptoKey> {
    return explained(async () => {
      const path = join(this.dir, "key");
      const found = await readIfPresent(path);
      if (!found?.length) {
        const draft = `${path}.${newName()}`;
        try {
          await writeDurably(draft, randomBytes(32));
          // A file that has been emptied gets a wrong key, which a repair can go on with.
          await (found ? rename : claim)(draft, path);
        } finally {
          await rm(draft, { force: true });
        }
        await syncFolder(this.dir);
      }
      return importKey(await readFile(path));
    });
  }

  close(): void {
    // No file stays open.
  }
}
