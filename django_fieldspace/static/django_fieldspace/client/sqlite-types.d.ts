// What `django-fieldspace/sqlite` exports.

import type { Store } from "./types.js";

/** One connection, which nothing else uses. Each function may be synchronous or give a promise. */
export interface SqliteDriver {
  /** Runs a statement that gives no rows. */
  run(sql: string, params: (string | number)[]): unknown;
  /** Runs a statement, and gives each row as an object of its columns. */
  all(sql: string, params: (string | number)[]): any[] | Promise<any[]>;
}

/** A store in an SQLite database. It makes its own tables, and leaves the connection open. */
export function sqliteStore(driver: SqliteDriver): Store;
