// SQLite's package wraps its wasm in a library that has files, storage, a console and globals. None of that is here:
// the wasm gets the imports below and so can reach nothing else.
import { type Bytes, fromUtf8, toUtf8 } from "../base/bytes.js";
import type { Api, Pointer } from "./api.js";
import { SqlStopped } from "./errors.js";

/** SQLite, compiled. It holds no state. */
export interface Engine {
  readonly module: WebAssembly.Module;
}

export const compileSqlite = async (wasm: Bytes): Promise<Engine> => ({ module: await WebAssembly.compile(wasm) });

const page = 64 << 10;
/** The least memory that the wasm accepts. */
const firstPages = 128;
export const scratchBytes = 256 << 10;

/**
 * One instance of SQLite, with a memory of its own. A limit stops it by throwing through its stack, after which it must be
 * dropped. So nothing is freed on the way out, and nothing is left for the next query to find.
 */
export class Machine {
  readonly api: Api;
  /** Room for a value on its way into SQLite. */
  readonly scratch: Pointer;
  /** The most that the heap may grow to. */
  room: number;
  /** By performance.now(). */
  deadline = Infinity;
  bytes: Uint8Array<ArrayBuffer>;
  view: DataView;
  readonly #memory: WebAssembly.Memory;

  constructor(engine: Engine, room: number) {
    this.room = room;
    this.#memory = new WebAssembly.Memory({ initial: firstPages, maximum: firstPages + Math.ceil(room / page) });
    this.bytes = new Uint8Array(this.#memory.buffer);
    this.view = new DataView(this.#memory.buffer);
    this.api = new WebAssembly.Instance(engine.module, this.#imports(engine)).exports as unknown as Api;
    this.api.__wasm_call_ctors();

    // With the first pages taken, the heap must ask for all that it uses. They cost nothing until they are touched,
    // and they make a better stack than the wasm's own, which is small and has no guard.
    const spare = (firstPages * page - this.api.malloc(1) - 8192) & ~15;
    this.scratch = this.api.malloc(spare);
    this.api._emscripten_stack_restore((this.scratch + spare) & ~15);
  }

  /** The bytes that the heap has grown to. It never shrinks. */
  get heap(): number {
    return this.bytes.length - firstPages * page;
  }

  checkTime(): void {
    if (performance.now() > this.deadline) throw new SqlStopped("time");
  }

  pointerAt(at: Pointer): Pointer {
    return this.view.getUint32(at, true);
  }

  setPointer(at: Pointer, value: Pointer): void {
    this.view.setUint32(at, value, true);
  }

  /** Reads up to a NUL. */
  textAt(at: Pointer): string {
    return at ? fromUtf8(this.bytes.subarray(at, this.bytes.indexOf(0, at))) : "";
  }

  /** Returns zeroed memory. */
  allocate(size: number): Pointer {
    const at = this.api.sqlite3_malloc(size);
    if (!at) throw new SqlStopped("memory");
    this.bytes.fill(0, at, at + size);
    return at;
  }

  /** Returns a copy that ends in a NUL. */
  allocateText(text: string): Pointer {
    const bytes = toUtf8(text);
    const at = this.allocate(bytes.length + 1);
    this.bytes.set(bytes, at);
    return at;
  }

  withText<T>(text: string, use: (at: Pointer) => T): T {
    const at = this.allocateText(text);
    const result = use(at);
    this.api.sqlite3_free(at);
    return result;
  }

  /** Returns a C function that takes so many integers or pointers, and gives an integer or nothing. */
  callback(arity: number, gives: "int" | "void", f: (...args: number[]) => unknown): Pointer {
    const table = this.api.__indirect_function_table;
    const at = table.grow(1);
    table.set(at, new WebAssembly.Instance(adapter(arity, gives === "int"), { m: { f } }).exports.f);
    return at;
  }

  #grow(size: number): number {
    this.checkTime();
    const needed = Math.ceil((size - this.bytes.length) / page);
    const left = Math.floor((this.room - this.heap) / page);
    if (needed > left) throw new SqlStopped("memory");
    // Growing is slow, so it goes a little further than it must.
    this.#memory.grow(Math.max(needed, Math.min(Math.max(4, Math.floor(this.heap / page / 16)), left)));
    this.bytes = new Uint8Array(this.#memory.buffer);
    this.view = new DataView(this.#memory.buffer);
    return 1;
  }

  #imports(engine: Engine): WebAssembly.Imports {
    const [randomFile, notSupported] = [3, 52];
    const nothing = () => 0;
    const given: WebAssembly.ModuleImports = {
      memory: this.#memory,
      emscripten_resize_heap: (size: number) => this.#grow(size >>> 0),
      // SQLite seeds random() from the only file that there is.
      __syscall_openat: (_: number, path: Pointer) => (this.textAt(path) === "/dev/urandom" ? randomFile : -notSupported),
      fd_read: (_: number, buffers: Pointer, __: number, count: Pointer) => {
        const [at, size] = [this.pointerAt(buffers), this.pointerAt(buffers + 4)];
        crypto.getRandomValues(this.bytes.subarray(at, at + size));
        this.setPointer(count, size);
        return 0;
      },
      fd_close: nothing,
      environ_sizes_get: nothing,
      environ_get: nothing,
    };
    // The clocks are among the rest. The SQL's date functions never ask them.
    const imports: WebAssembly.Imports = {};
    for (const { module, name } of WebAssembly.Module.imports(engine.module)) {
      (imports[module] ??= {})[name] = given[name] ?? (() => (module === "env" ? -notSupported : notSupported));
    }
    return imports;
  }
}

const adapters = new Map<string, WebAssembly.Module>();

/** Returns a module that exports the function that it imports, because a wasm table takes no JavaScript function. */
function adapter(arity: number, gives: boolean): WebAssembly.Module {
  const key = `${arity} ${String(gives)}`;
  let module = adapters.get(key);
  if (!module) {
    const [m, f] = [0x6d, 0x66];
    const integers = (n: number) => [n, ...Array<number>(n).fill(0x7f)];
    const section = (id: number, ...entry: number[]) => [id, entry.length + 1, 1, ...entry];
    const header = [0, 0x61, 0x73, 0x6d, 1, 0, 0, 0];
    const type = section(1, 0x60, ...integers(arity), ...integers(gives ? 1 : 0));
    module = new WebAssembly.Module(Uint8Array.from([header, type, section(2, 1, m, 1, f, 0, 0), section(7, 1, f, 0, 0)].flat()));
    adapters.set(key, module);
  }
  return module;
}
