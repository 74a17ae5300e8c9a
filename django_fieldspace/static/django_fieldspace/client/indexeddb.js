// The browser's store. Tabs tell each other of their saves, and take turns through Web Locks.

/** @import { Change, Shelf, Store } from "./types.js" */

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
  const opening = indexedDB.open(name, 1);
  opening.onupgradeneeded = () => {
    opening.result.createObjectStore(ENTRIES);
    opening.result.createObjectStore(REVISION).put(0, REVISION);
  };
  const database = await resultOf(opening);
  database.onversionchange = () => database.close();
  const channel = new BroadcastChannel(name);

  /** @type {Shelf} */
  const shelf = {
    load: () => load(database),
    async save(revision, changes) {
      const isSaved = await save(database, revision, changes);
      if (isSaved) channel.postMessage({ revision: revision + 1, changes });
      return isSaved;
    },
    watch(listener) {
      channel.onmessage = ({ data }) => listener(data.revision, data.changes);
    },
    close() {
      channel.close();
      database.close();
    },
  };
  const locks = globalThis.navigator?.locks;
  if (locks) {
    shelf.lock = async (lock, signal, work) => locks.request(`${name} ${lock}`, { signal }, work);
  }
  return shelf;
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
  const durability = changes.some(([table]) => table === "outbox") ? "strict" : "default";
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
 * @returns {Promise<Result>}
 */
function resultOf(request) {
  return new Promise((resolve, reject) => {
    request.onsuccess = () => resolve(request.result);
    request.onerror = () => reject(request.error);
  });
}
