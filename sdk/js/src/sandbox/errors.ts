/** A fault in the SQL itself. It is found before any row is read, so it may use SQLite's words. */
export class SqlFault extends Error {}

const reasons = {
  failed: "the SQL failed",
  time: "the SQL ran out of time",
  memory: "the SQL ran out of memory",
  rows: "the SQL returned too many rows",
};

/** Why some SQL did not finish. It leaves out SQLite's words, which may quote a row. */
export class SqlStopped extends Error {
  constructor(readonly reason: keyof typeof reasons) {
    super(reasons[reason]);
  }
}

export const stoppedBy = (error: unknown, reason: SqlStopped["reason"]): boolean => error instanceof SqlStopped && error.reason === reason;

/** Calls SQLite, and explains the ways in which the platform itself may stop it. */
export function explained<T>(work: () => T): T {
  try {
    return work();
  } catch (error) {
    // A full stack is a RangeError, or in Firefox an InternalError.
    const trapped = error instanceof WebAssembly.RuntimeError || error instanceof RangeError;
    throw trapped || (error instanceof Error && error.name === "InternalError") ? new SqlStopped("memory") : error;
  }
}
