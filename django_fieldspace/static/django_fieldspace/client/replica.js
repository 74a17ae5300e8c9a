// One user's data, held in memory and kept the same as their shelf in the store.

import { FieldSpaceError, causedBy } from "./errors.js";
import { Locks } from "./waiting.js";

/** @import { AnyFile } from "./blobs.js" */
/** @import { StoredPage } from "./checkpoint.js" */
/** @import { Description } from "./collections.js" */
/** @import { StoredError } from "./errors.js" */
/** @import { Cached } from "./file-index.js" */
/** @import { Span, RecordVersion } from "./history.js" */
/** @import { Entry, Rejected } from "./outbox.js" */
/** @import { Tab } from "./subscriptions.js" */
/** @import { Change, Connection, Edit, Progress, Row, Shelf, Store } from "./types.js" */

/**
 * The last checkpoint, and the keys of the subscriptions that it covers.
 * @typedef {{ cursor: string, names: string[] }} Position
 */

/**
 * The tables, and what each holds. Times are the server's. `rejections` is only read: 0.2.0 kept
 * an edit there until a listener had had it. The last two tables are those of a user index.
 * @typedef {{
 *   [rows: `rows ${string}`]: Row,
 *   [holders: `holders ${string}`]: string[],
 *   [pages: `pages ${string}`]: StoredPage,
 *   position: Position,
 *   progress: Progress,
 *   followed: { at?: number },
 *   files: Cached[],
 *   blobs: AnyFile | (() => Promise<AnyFile>),
 *   version: number,
 *   collections: Description,
 *   refused: StoredError,
 *   batchLimit: number,
 *   outbox: Entry,
 *   rejected: Rejected,
 *   rejections: { writes: Edit[], error: StoredError },
 *   aliases: { id: string, at?: number },
 *   history: RecordVersion[],
 *   spans: Span[],
 *   tabs: Tab,
 *   link: { connection: Connection, error: StoredError | null },
 *   caller: string,
 *   users: { shelf: string, caller: string },
 * }} Tables
 */

/**
 * Gets the names of the tables that have changed, and the changes, unless all was loaded anew.
 * @typedef {(tables: Set<string>, changes: Change[] | undefined) => unknown} Listener
 */

/** The key in a table that has one value. */
export const ONLY = "";

export class Replica {
  /** @type {Map<string, Map<string, any>>} */
  #tables = new Map();
  /** @type {Set<Listener>} */
  #listeners = new Set();
  /** @type {Map<number, Change[]>} Other tabs' saves that have yet to be applied, by revision. */
  #otherSaves = new Map();
  #locks = new Locks();
  #shelf;
  revision = -1;
  /** Called before each change. It throws if this tab may no longer write to the shelf. */
  guard = () => {};
  /** Called when the browser has emptied the shelf, which is then filled again from memory. */
  onEvicted = () => {};
  /** @type {(error: unknown, changes: Change[]) => Change[]} Frees space after a failed save. */
  makeRoom = () => [];

  /** @param {Shelf} shelf */
  constructor(shelf) {
    this.#shelf = shelf;
  }

  /**
   * @param {Store} store
   * @param {string} name
   */
  static async open(store, name) {
    const shelf = await fromStore(() => store.open(name));
    const replica = new Replica(shelf);
    shelf.watch?.((revision, changes) => replica.#onOtherSave(revision, changes));
    try {
      await replica.#serially(() => replica.#load());
    } catch (error) {
      shelf.close?.();
      throw error;
    }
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

  /** List everything that is stored. */
  contents() {
    return [...this.#tables].flatMap(([name, table]) => {
      return Array.from(table, ([key, value]) => /** @type {Change} */ ([name, key, value]));
    });
  }

  /** @param {Listener} listener */
  listen(listener) {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }

  /**
   * Save the changes that `decide` returns. It is asked again if another tab saved first.
   * @param {() => Change[]} decide
   * @param {() => Promise<unknown>} [prepare] Runs first. Later changes wait for it.
   */
  change(decide, prepare) {
    return this.#serially(async () => {
      if (prepare) await prepare();
      for (;;) {
        this.guard();
        const changes = decide();
        if (!changes.length) return;
        try {
          if (await this.#save(this.revision, changes)) return;
        } catch (error) {
          const room = this.makeRoom(error, changes);
          if (!room.length) throw error;
          if (await this.#save(this.revision, room)) continue;
        }
        const behind = this.revision;
        this.#applyOtherSaves();
        if (this.revision === behind) await this.#load();
      }
    });
  }

  /** Load any saves of other tabs that have not been reported yet. */
  refresh() {
    return this.change(() => [["refreshed", ONLY, undefined]]);
  }

  erase() {
    return this.change(() => this.contents().map(([name, key]) => [name, key, undefined]));
  }

  /**
   * Run `work` under a lock that the tabs share. It only saves work: no edit depends on it.
   * @template Result
   * @param {string} name
   * @param {AbortSignal} signal
   * @param {(lost?: AbortSignal) => Promise<Result>} work `lost` says that another tab took over.
   */
  lock(name, signal, work) {
    return this.#shelf.lock?.(name, signal, work) ?? this.#locks.hold(name, signal, work);
  }

  close() {
    return this.#serially(async () => this.#shelf.close?.());
  }

  /** @param {() => Promise<void>} work */
  #serially(work) {
    return this.#locks.hold("shelf", null, work);
  }

  /**
   * @param {number} revision
   * @param {Change[]} changes
   */
  #onOtherSave(revision, changes) {
    this.#otherSaves.set(revision, changes);
    const catchUp = async () => {
      this.#applyOtherSaves();
      if (revision > this.revision) await this.#load();
    };
    this.#serially(catchUp)
      .catch(() => {}) // The next save loads again, and reports any failure.
      .finally(() => this.#otherSaves.delete(revision));
  }

  #applyOtherSaves() {
    for (;;) {
      const changes = this.#otherSaves.get(this.revision + 1);
      if (!changes) return;
      this.#apply(this.revision + 1, changes);
    }
  }

  /**
   * @param {number} revision
   * @param {Change[]} changes
   */
  async #save(revision, changes) {
    const isSaved = await fromStore(() => this.#shelf.save(revision, changes));
    if (isSaved) this.#apply(revision + 1, changes);
    return isSaved;
  }

  /** @returns {Promise<void>} */
  async #load() {
    const { revision, changes } = await fromStore(() => this.#shelf.load());
    // Erasing is a save, and raises the revision. So the browser has emptied this shelf.
    const isEvicted = revision < this.revision;
    const needsFilling = isEvicted && !changes.length;
    if (needsFilling) this.#applyOtherSaves(); // Nothing else is left of those saves.
    if (isEvicted) this.#otherSaves.clear(); // Its revisions will be used again.
    if (needsFilling) {
      this.onEvicted();
      // The cached files' bytes were never in memory, and can be fetched again.
      for (const name of ["files", "blobs"]) this.#tables.delete(name);
      if (!(await this.#save(revision, this.contents()))) await this.#load();
      return;
    }
    for (const table of this.#tables.values()) table.clear();
    this.#apply(revision, changes, true);
  }

  /**
   * @param {number} revision
   * @param {Change[]} changes
   * @param {boolean} isAll
   */
  #apply(revision, changes, isAll = false) {
    const changed = new Set(isAll ? this.#tables.keys() : []);
    this.revision = revision;
    for (const [name, key, value] of changes) {
      const table = this.#tables.get(name) ?? new Map();
      this.#tables.set(name, table);
      if (value === undefined) table.delete(key);
      else table.set(key, value);
      changed.add(name);
    }
    for (const listener of this.#listeners) listener(changed, isAll ? undefined : changes);
  }
}

/**
 * Run one of a store's functions, and give its failure as the client's own kind of error.
 * @template Result
 * @param {() => Promise<Result>} work
 */
async function fromStore(work) {
  try {
    return await work();
  } catch (error) {
    if (error instanceof FieldSpaceError) throw error;
    throw causedBy("store_failed", "The device's store failed", error);
  }
}
