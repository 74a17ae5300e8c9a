// A store in an SQLite file, for Node, Electron and React Native. `sqlite-types.d.ts` describes it.

import { decode, encode } from "./encoding.js";
import { invalid } from "./errors.js";
import { sharedStore } from "./sharing.js";
import { Locks } from "./waiting.js";

/** @import { SqliteDriver } from "./sqlite-types.js" */
/** @import { Change, Store } from "./types.js" */
/** @typedef {Map<string, Map<string, string | undefined>>} Texts By table, then by key. */

/** The file cache's table. Each of its values is read when it is wanted. */
const BLOBS = "blobs";
/** Older builds of SQLite take 999 parameters in a statement. */
const ROWS_IN_STATEMENT = 240;

const CREATE_SHELVES = `CREATE TABLE IF NOT EXISTS fieldspace_shelves (
  id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE, revision INTEGER NOT NULL DEFAULT 0)`;
const CREATE_ENTRIES = `CREATE TABLE IF NOT EXISTS fieldspace_entries (
  shelf INTEGER NOT NULL, "table" TEXT NOT NULL, "key" TEXT NOT NULL, "value" TEXT NOT NULL,
  PRIMARY KEY (shelf, "table", "key"))`;
const ADD_SHELF = "INSERT OR IGNORE INTO fieldspace_shelves (name) VALUES (?)";
const FIND_SHELF = "SELECT id FROM fieldspace_shelves WHERE name = ?";
const READ_REVISION = "SELECT revision FROM fieldspace_shelves WHERE id = ?";
const RAISE_REVISION = "UPDATE fieldspace_shelves SET revision = revision + 1 WHERE id = ?";
const READ_ALL = `SELECT "table", "key", CASE WHEN "table" <> ? THEN "value" END AS "value"
  FROM fieldspace_entries WHERE shelf = ?`;
const READ_ONE = `SELECT "value" FROM fieldspace_entries
  WHERE shelf = ? AND "table" = ? AND "key" = ?`;
const PUT = `INSERT OR REPLACE INTO fieldspace_entries (shelf, "table", "key", "value") VALUES`;
const DELETE = `DELETE FROM fieldspace_entries WHERE shelf = ? AND "table" = ? AND "key" IN`;

/**
 * The program runs one transaction at a time. A connection cannot hold two, and a synchronous
 * driver that waited for another connection's would stop the thread that has to end it.
 */
const turns = new Locks();

/**
 * @param {SqliteDriver} driver
 * @returns {Store}
 */
export function sqliteStore(driver) {
  if (typeof driver?.run !== "function" || typeof driver.all !== "function") {
    throw invalid("sqliteStore() needs a driver with run(sql, params) and all(sql, params).");
  }
  return sharedStore(async (name) => {
    const shelf = new SqliteShelf(driver, await findShelf(driver, name));
    return { load: () => shelf.load(), save: (revision, changes) => shelf.save(revision, changes) };
  });
}

/**
 * Return a shelf's id, and make the shelf and the tables if they are new.
 * @param {SqliteDriver} driver
 * @param {string} name
 */
async function findShelf(driver, name) {
  await turns.hold("", null, async () => {
    await driver.all("PRAGMA busy_timeout = 10000", []); // For another program's transaction.
    await driver.all("PRAGMA secure_delete = ON", []); // A copy that is erased leaves nothing.
    await driver.run("PRAGMA synchronous = FULL", []); // An edit outlasts a power cut.
  });
  return inTransaction(driver, "BEGIN IMMEDIATE", async () => {
    await driver.run(CREATE_SHELVES, []);
    await driver.run(CREATE_ENTRIES, []);
    await driver.run(ADD_SHELF, [name]);
    const [{ id }] = await driver.all(FIND_SHELF, [name]);
    return Number(id);
  });
}

/** Keys are stored as JSON, since a driver may cut a text short at a NUL. */
class SqliteShelf {
  #driver;
  #id;

  /**
   * @param {SqliteDriver} driver
   * @param {number} id
   */
  constructor(driver, id) {
    this.#driver = driver;
    this.#id = id;
  }

  async load() {
    const { revision, rows } = await inTransaction(this.#driver, "BEGIN", async () => ({
      revision: await this.#revision(),
      rows: await this.#driver.all(READ_ALL, [BLOBS, this.#id]),
    }));
    const changes = rows.map((row) => {
      const key = JSON.parse(row.key);
      const value = row.table === BLOBS ? this.#blobAt(key) : decode(row.value);
      return /** @type {Change} */ ([row.table, key, value]);
    });
    return { revision, changes };
  }

  /**
   * @param {number} revision
   * @param {Change[]} changes
   */
  async save(revision, changes) {
    const texts = await textsOf(changes);
    const isSaved = await inTransaction(this.#driver, "BEGIN IMMEDIATE", async () => {
      if ((await this.#revision()) !== revision) return false;
      await this.#driver.run(RAISE_REVISION, [this.#id]);
      for (const [table, entries] of texts) await this.#write(table, [...entries]);
      return true;
    });
    if (!isSaved) return false;
    // The client keeps the changes that it has saved. It need not keep a cached file's bytes.
    for (const change of changes) {
      const [table, key, value] = change;
      if (table === BLOBS && value !== undefined) change[2] = this.#blobAt(key);
    }
    return true;
  }

  async #revision() {
    const [{ revision }] = await this.#driver.all(READ_REVISION, [this.#id]);
    return Number(revision);
  }

  /**
   * @param {string} table
   * @param {[key: string, text: string | undefined][]} entries
   */
  async #write(table, entries) {
    for (let start = 0; start < entries.length; start += ROWS_IN_STATEMENT) {
      const some = entries.slice(start, start + ROWS_IN_STATEMENT);
      const gone = some.flatMap(([key, text]) => (text ? [] : [key]));
      const rows = some.flatMap(([key, text]) => (text ? [[this.#id, table, key, text]] : []));
      if (gone.length) {
        await this.#driver.run(`${DELETE} (${gone.map(() => "?")})`, [this.#id, table, ...gone]);
      }
      if (rows.length) {
        await this.#driver.run(`${PUT} ${rows.map(() => "(?, ?, ?, ?)")}`, rows.flat());
      }
    }
  }

  /**
   * Return a function that reads a cached file. It gives undefined if that has been dropped.
   * @param {string} key
   */
  #blobAt(key) {
    return async () => {
      const params = [this.#id, BLOBS, JSON.stringify(key)];
      const [row] = await turns.hold("", null, async () => this.#driver.all(READ_ONE, params));
      return row && decode(row.value);
    };
  }
}

/**
 * Encode the last change of each key.
 * @param {Change[]} changes
 */
async function textsOf(changes) {
  /** @type {Texts} */
  const texts = new Map();
  for (const [table, key, given] of changes) {
    const value = table === BLOBS && typeof given === "function" ? await given() : given;
    const entries = texts.get(table) ?? new Map();
    texts.set(table, entries);
    entries.set(JSON.stringify(key), value === undefined ? undefined : await encode(value));
  }
  return texts;
}

/**
 * @template Result
 * @param {SqliteDriver} driver
 * @param {string} begin
 * @param {() => Promise<Result>} work
 */
function inTransaction(driver, begin, work) {
  return turns.hold("", null, async () => {
    await driver.run(begin, []);
    try {
      const result = await work();
      await driver.run("COMMIT", []);
      return result;
    } catch (error) {
      try {
        await driver.run("ROLLBACK", []);
      } catch {
        // SQLite has rolled back by itself, as it does when the disk is full.
      }
      throw error;
    }
  });
}
