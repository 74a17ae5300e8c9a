// One user's data, held in memory and kept the same as their shelf in the store.

import { Locks } from "./waiting.js";

/** @import { StoredError } from "./errors.js" */
/** @import { Entry } from "./outbox.js" */
/** @import { Change, Connection, Edit, Row, Shelf } from "./types.js" */

/**
 * What the server says of a collection.
 * @typedef {{ path: string, id: "uuid" | "client" | "server", files: string[] }} Description
 */

/**
 * The last checkpoint, and the collections that it covers.
 * @typedef {{ cursor: string, names: string[] }} Position
 */

/**
 * The tables, and what each holds.
 * @typedef {{
 *   [rows: `rows ${string}`]: Row,
 *   collections: Description,
 *   position: Position,
 *   outbox: Entry,
 *   aliases: { id: string, at: number },
 *   rejections: { writes: Edit[], error: StoredError },
 *   link: { connection: Connection, error: StoredError | null },
 *   caller: string,
 * }} Tables
 */

/** The key in a table that has one value. */
export const ONLY = "";

export class Replica {
  /** @type {Map<string, Map<string, any>>} */
  #tables = new Map();
  /** @type {Set<(tables: Set<string>) => void>} */
  #listeners = new Set();
  #locks = new Locks();
  #shelf;
  revision = -1;

  /** @param {Shelf} shelf */
  constructor(shelf) {
    this.#shelf = shelf;
  }

  /** @param {Shelf} shelf */
  static async open(shelf) {
    const replica = new Replica(shelf);
    shelf.watch?.((revision, changes) => replica.#hear(revision, changes));
    await replica.#inTurn(() => replica.#load());
    return replica;
  }

  /**
   * @template {keyof Tables} Name
   * @param {Name} name
   * @returns {ReadonlyMap<string, Tables[Name]>}
   */
  table(name) {
    return this.#tables.get(name) ?? new Map();
  }

  /** @param {(tables: Set<string>) => void} listener Gets the names of the tables that changed. */
  listen(listener) {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }

  /**
   * Save the changes that `decide` returns. It is asked again if another tab saved first.
   * @param {() => Change[]} decide
   */
  change(decide) {
    return this.#inTurn(async () => {
      for (;;) {
        const changes = decide();
        if (!changes.length) return;
        const isSaved = await this.#shelf.save(this.revision, changes);
        if (isSaved) return this.#apply(this.revision + 1, changes);
        await this.#load();
      }
    });
  }

  /** Learn of any saves whose news has not come yet. */
  refresh() {
    return this.change(() => [["refreshed", ONLY, undefined]]);
  }

  erase() {
    return this.change(() => {
      /** @type {Change[]} */
      const changes = [];
      for (const [name, table] of this.#tables) {
        for (const key of table.keys()) changes.push([name, key, undefined]);
      }
      return changes;
    });
  }

  /**
   * Locks spare the tabs from doing the same work. Nothing is lost or repeated without them.
   * @template Result
   * @param {string} name
   * @param {AbortSignal} signal
   * @param {() => Promise<Result>} work
   */
  lock(name, signal, work) {
    return this.#shelf.lock?.(name, signal, work) ?? this.#locks.hold(name, signal, work);
  }

  close() {
    return this.#inTurn(async () => this.#shelf.close?.());
  }

  /** @param {() => Promise<void>} work */
  #inTurn(work) {
    return this.#locks.hold("shelf", null, work);
  }

  /**
   * @param {number} revision
   * @param {Change[]} changes
   */
  #hear(revision, changes) {
    const catchUp = async () => {
      if (revision === this.revision + 1) this.#apply(revision, changes);
      else if (revision > this.revision) await this.#load();
    };
    this.#inTurn(catchUp).catch(() => {}); // The next save loads again, and reports any failure.
  }

  async #load() {
    const { revision, changes } = await this.#shelf.load();
    for (const table of this.#tables.values()) table.clear();
    this.#apply(revision, changes, new Set(this.#tables.keys()));
  }

  /**
   * @param {number} revision
   * @param {Change[]} changes
   * @param {Set<string>} changed
   */
  #apply(revision, changes, changed = new Set()) {
    this.revision = revision;
    for (const [name, key, value] of changes) {
      const table = this.#tables.get(name) ?? new Map();
      this.#tables.set(name, table);
      if (value === undefined) table.delete(key);
      else table.set(key, value);
      changed.add(name);
    }
    for (const listener of this.#listeners) listener(changed);
  }
}
