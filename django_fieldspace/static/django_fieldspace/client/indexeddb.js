// The browser's store. Tabs tell each other of their saves, and take turns through Web Locks.

import { Locks, throwIfAborted } from "./waiting.js";

/** @import { Change, Shelf, Store } from "./types.js" */

/** Safari can leave a request to open a database unanswered. */
const OPENING_MS = 15_000;
/**
 * The pause before a connection is opened again. If the browser is deleting the site's data, that
 * has to end first, and the messages about the other tabs' last saves have to arrive.
 */
const REOPENING_MS = 500;
/** How often a tab asks a lock's holder whether it is running, and how often in vain. */
const ASK_EVERY_MS = 1500;
const MOST_UNANSWERED = 2;
const ENTRIES = "entries";
const REVISION = "revision";

/** @returns {Store} */
export function indexedDBStore() {
  return { open };
}

/**
 * @param {string} name
 * @returns {Promise<Shelf>}
 */
async function open(name) {
  /** @type {(revision: number, changes: Change[]) => void} */
  let watcher = () => {};
  // Reporting a revision that was never seen makes the client load the shelf again.
  const connection = new Connection(name, () => watcher(Infinity, []));
  await connection.use(async () => {});
  const channel = new BroadcastChannel(name);
  // A frozen tab still gets messages. Without the timer it would begin a transaction that it cannot
  // end, and every other tab would wait for that.
  channel.onmessage = ({ data }) => setTimeout(() => watcher(data.revision, data.changes));
  const locks = globalThis.navigator?.locks ? new TabLocks(name) : undefined;

  return {
    load: () => connection.use(load),
    async save(revision, changes) {
      const isSaved = await connection.use((database) => save(database, revision, changes));
      if (isSaved) channel.postMessage({ revision: revision + 1, changes });
      return isSaved;
    },
    watch: (listener) => (watcher = listener),
    lock: locks && ((lock, signal, work) => locks.hold(lock, signal, work)),
    close() {
      watcher = () => {};
      channel.close();
      locks?.close();
      connection.close();
    },
  };
}

/** A connection that opens again after the browser has closed it, as iOS does to a hidden page. */
class Connection {
  /** @type {IDBDatabase | undefined} */
  #database;
  #isClosed = false;
  #name;
  #onLost;

  /**
   * @param {string} name
   * @param {() => void} onLost Called when the database may have been deleted.
   */
  constructor(name, onLost) {
    this.#name = name;
    this.#onLost = onLost;
  }

  /**
   * Run `work`, and once more on a new connection if it fails.
   * @template Result
   * @param {(database: IDBDatabase) => Promise<Result>} work
   */
  async use(work) {
    try {
      return await unlessClosed(this.#database ?? (await this.#open()), work);
    } catch {
      await new Promise((resolve) => setTimeout(resolve, REOPENING_MS));
      return unlessClosed(await this.#open(), work);
    }
  }

  close() {
    this.#isClosed = true;
    this.#database?.close();
  }

  async #open() {
    if (this.#isClosed) throw new Error("It has been closed.");
    this.#database?.close();
    const opening = indexedDB.open(this.#name, 1);
    opening.onupgradeneeded = () => {
      opening.result.createObjectStore(ENTRIES);
      opening.result.createObjectStore(REVISION).put(0, REVISION);
    };
    const database = await resultOf(opening, OPENING_MS);
    database.onversionchange = database.onclose = () => {
      database.close();
      this.#onLost();
    };
    return (this.#database = database);
  }
}

/**
 * Run `work`, and fail if the browser closes the connection first. Chromium neither completes nor
 * aborts a transaction that begins just before it tells the page so.
 * @template Result
 * @param {IDBDatabase} database
 * @param {(database: IDBDatabase) => Promise<Result>} work
 * @returns {Promise<Result>}
 */
function unlessClosed(database, work) {
  return new Promise((resolve, reject) => {
    const working = work(database).then(resolve, reject);
    const giveUp = () => reject(new Error("The browser has closed it."));
    database.addEventListener("close", giveUp);
    void working.then(() => database.removeEventListener("close", giveUp));
  });
}

/** @param {IDBDatabase} database */
async function load(database) {
  const transaction = database.transaction([ENTRIES, REVISION]);
  const [revision, changes] = await Promise.all([
    resultOf(transaction.objectStore(REVISION).get(REVISION)),
    resultOf(transaction.objectStore(ENTRIES).getAll()),
  ]);
  return { revision, changes };
}

/**
 * @param {IDBDatabase} database
 * @param {number} revision
 * @param {Change[]} changes
 * @returns {Promise<boolean>}
 */
function save(database, revision, changes) {
  // An edit, and the key that it is sent with, must outlast a power cut. Rows can be pulled again.
  const durability = changes.some(([table]) => ["outbox", "rejected"].includes(table))
    ? "strict"
    : "default";
  const transaction = database.transaction([ENTRIES, REVISION], "readwrite", { durability });
  const entries = transaction.objectStore(ENTRIES);
  const counter = transaction.objectStore(REVISION);
  const stored = counter.get(REVISION);
  stored.onsuccess = () => {
    if (stored.result !== revision) return;
    counter.put(revision + 1, REVISION);
    for (const [table, key, value] of changes) {
      if (value === undefined) entries.delete([table, key]);
      else entries.put([table, key, value], [table, key]);
    }
  };
  return new Promise((resolve, reject) => {
    transaction.oncomplete = () => resolve(stored.result === revision);
    transaction.onabort = () => reject(transaction.error);
  });
}

/**
 * @template Result
 * @param {IDBRequest<Result>} request
 * @param {number} [timeoutMs]
 * @returns {Promise<Result>}
 */
function resultOf(request, timeoutMs) {
  return new Promise((resolve, reject) => {
    request.onsuccess = () => resolve(request.result);
    request.onerror = () => reject(request.error);
    if (!timeoutMs) return;
    const timer = setTimeout(() => reject(new Error("IndexedDB does not answer.")), timeoutMs);
    request.addEventListener("success", () => clearTimeout(timer));
    request.addEventListener("error", () => clearTimeout(timer));
  });
}

/** Web Locks that a frozen tab cannot keep. A waiting tab asks whether the holder is running. */
class TabLocks {
  /** Only one request of this tab at a time goes to the browser, for each lock. */
  #queue = new Locks();
  /** @type {Set<string>} */
  #held = new Set();
  /** @type {Map<string, number>} How often each holder has been asked since it last answered. */
  #unanswered = new Map();
  #name;
  #channel;

  /** @param {string} name */
  constructor(name) {
    this.#name = name;
    this.#channel = new BroadcastChannel(`${name} locks`);
    this.#channel.onmessage = ({ data: { asks, holds } }) => {
      if (holds) this.#unanswered.set(holds, 0);
      if (!asks) return;
      // Chromium still gives a frozen tab its messages, but runs none of its timers.
      setTimeout(() => this.#held.has(asks) && this.#channel.postMessage({ holds: asks }));
    };
  }

  /**
   * @template Result
   * @param {string} lock
   * @param {AbortSignal} signal Gives up the wait.
   * @param {(lost: AbortSignal) => Promise<Result>} work It runs on if the lock is lost.
   * @returns {Promise<Result>}
   */
  hold(lock, signal, work) {
    return this.#queue.hold(lock, signal, async () => {
      const lost = new AbortController();
      const release = await this.#acquire(lock, signal, () => lost.abort());
      this.#held.add(lock);
      lost.signal.addEventListener("abort", () => this.#held.delete(lock));
      try {
        return await work(lost.signal);
      } finally {
        this.#held.delete(lock);
        release();
      }
    });
  }

  close() {
    this.#channel.close();
  }

  /**
   * Wait for the lock, or take it from a holder that does not answer.
   * @param {string} lock
   * @param {AbortSignal} signal
   * @param {() => void} onLost
   * @returns {Promise<() => void>} Releases it.
   */
  async #acquire(lock, signal, onLost) {
    const waiting = new AbortController();
    const giveUp = () => waiting.abort();
    signal.addEventListener("abort", giveUp);
    this.#unanswered.set(lock, 0);
    const asking = setInterval(() => {
      const unanswered = this.#unanswered.get(lock) ?? 0;
      if (unanswered >= MOST_UNANSWERED) return giveUp();
      this.#unanswered.set(lock, unanswered + 1);
      this.#channel.postMessage({ asks: lock });
    }, ASK_EVERY_MS);
    try {
      return await this.#request(lock, { signal: waiting.signal }, onLost);
    } catch (error) {
      throwIfAborted(signal);
      if (!waiting.signal.aborted) throw error;
      return await this.#request(lock, { steal: true }, onLost);
    } finally {
      clearInterval(asking);
      signal.removeEventListener("abort", giveUp);
    }
  }

  /**
   * @param {string} lock
   * @param {LockOptions} options
   * @param {() => void} onLost
   * @returns {Promise<() => void>}
   */
  #request(lock, options, onLost) {
    return new Promise((resolve, reject) => {
      let onFailure = reject;
      const granted = () => {
        onFailure = onLost;
        return new Promise((release) => resolve(() => release(undefined)));
      };
      const request = navigator.locks.request(`${this.#name} ${lock}`, options, granted);
      request.catch((error) => onFailure(error));
    });
  }
}
