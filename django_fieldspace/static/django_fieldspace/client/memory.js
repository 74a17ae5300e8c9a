// A store that lasts as long as the program. Clients that share one behave as a browser's tabs.

import { Locks } from "./waiting.js";

/** @import { Change, Shelf, Store } from "./types.js" */
/** @typedef {(revision: number, changes: Change[]) => void} Watcher */

class Contents {
  revision = 0;
  /** @type {Map<string, Change>} */
  entries = new Map();
  /** @type {Map<Shelf, Watcher>} */
  watchers = new Map();
  locks = new Locks();
}

/** @returns {Store} */
export function memoryStore() {
  /** @type {Map<string, Contents>} */
  const named = new Map();
  return {
    async open(name) {
      const contents = named.get(name) ?? new Contents();
      named.set(name, contents);
      return openShelf(contents);
    },
  };
}

/** @param {Contents} contents */
function openShelf(contents) {
  const { entries, watchers, locks } = contents;
  /** @type {Shelf} */
  const shelf = {
    load: async () => ({ revision: contents.revision, changes: [...entries.values()] }),
    async save(revision, changes) {
      if (revision !== contents.revision) return false;
      contents.revision += 1;
      for (const change of changes) {
        const [table, key, value] = change;
        const place = JSON.stringify([table, key]);
        if (value === undefined) entries.delete(place);
        else entries.set(place, change);
      }
      for (const [owner, watcher] of watchers) {
        if (owner !== shelf) watcher(revision + 1, changes);
      }
      return true;
    },
    watch: (watcher) => watchers.set(shelf, watcher),
    lock: (name, signal, work) => locks.hold(name, signal, work),
    close: () => watchers.delete(shelf),
  };
  return shelf;
}
