/** An address in SQLite's memory. */
export type Pointer = number;

/** What this SDK calls of the exports of SQLite's wasm. https://sqlite.org/c3ref/funclist.html explains them. */
export interface Api {
  readonly __indirect_function_table: WebAssembly.Table;
  __wasm_call_ctors(): void;
  _emscripten_stack_restore(top: Pointer): void;
  malloc(bytes: number): Pointer;

  sqlite3_malloc(bytes: number): Pointer;
  sqlite3_free(at: Pointer): void;
  sqlite3_open(name: Pointer, out: Pointer): number;
  sqlite3_errmsg(db: Pointer): Pointer;
  sqlite3_limit(db: Pointer, which: number, value: number): number;
  sqlite3_set_authorizer(db: Pointer, callback: Pointer, data: 0): number;
  sqlite3_progress_handler(db: Pointer, operations: number, callback: Pointer, data: 0): void;
  sqlite3_create_function(db: Pointer, name: Pointer, arity: number, flags: number, data: 0, call: Pointer, step: 0, final: 0): number;
  sqlite3_create_collation(db: Pointer, name: Pointer, encoding: number, data: 0, compare: Pointer): number;
  sqlite3_create_module(db: Pointer, name: Pointer, module: Pointer, data: 0): number;
  sqlite3_drop_modules(db: Pointer, keep: 0): number;
  sqlite3_declare_vtab(db: Pointer, sql: Pointer): number;

  sqlite3_prepare_v2(db: Pointer, sql: Pointer, bytes: number, out: Pointer, tail: Pointer): number;
  sqlite3_step(statement: Pointer): number;
  sqlite3_reset(statement: Pointer): number;
  sqlite3_finalize(statement: Pointer): number;
  sqlite3_stmt_readonly(statement: Pointer): number;
  sqlite3_column_count(statement: Pointer): number;
  sqlite3_column_name(statement: Pointer, column: number): Pointer;
  sqlite3_column_value(statement: Pointer, column: number): Pointer;

  sqlite3_bind_parameter_count(statement: Pointer): number;
  sqlite3_bind_null(statement: Pointer, position: number): number;
  sqlite3_bind_int64(statement: Pointer, position: number, value: bigint): number;
  sqlite3_bind_double(statement: Pointer, position: number, value: number): number;
  sqlite3_bind_text(statement: Pointer, position: number, at: Pointer, bytes: number, free: number): number;
  sqlite3_bind_blob(statement: Pointer, position: number, at: Pointer, bytes: number, free: number): number;
  sqlite3_clear_bindings(statement: Pointer): number;

  sqlite3_value_type(value: Pointer): number;
  sqlite3_value_numeric_type(value: Pointer): number;
  sqlite3_value_subtype(value: Pointer): number;
  sqlite3_value_int64(value: Pointer): bigint;
  sqlite3_value_double(value: Pointer): number;
  sqlite3_value_text(value: Pointer): Pointer;
  sqlite3_value_blob(value: Pointer): Pointer;
  sqlite3_value_bytes(value: Pointer): number;

  sqlite3_result_int64(call: Pointer, value: bigint): void;
  sqlite3_result_double(call: Pointer, value: number): void;
  sqlite3_result_text(call: Pointer, at: Pointer, bytes: number, free: number): void;
  sqlite3_result_blob(call: Pointer, at: Pointer, bytes: number, free: number): void;
  sqlite3_result_subtype(call: Pointer, subtype: number): void;
  sqlite3_result_error_code(call: Pointer, code: number): void;
}

export const Code = { ok: 0, error: 1, noMemory: 7, constraint: 19, row: 100, done: 101 } as const;
export const Type = { integer: 1, real: 2, text: 3, blob: 4, null: 5 } as const;
export const Limit = { length: 0, operations: 5, attached: 7, likePattern: 8 } as const;
export const utf8 = 1;
