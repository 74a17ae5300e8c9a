// Lets the clients of one program that share a store behave as a browser's tabs do.

import { Locks } from "./waiting.js";

/** @import { Change, Shelf, Store } from "./types.js" */
/** @typedef {(revision: number, changes: Change[]) => void} Watcher */

/**
 * Return a store whose clients hear of each other's saves, and take turns through locks.
 * @param {(name: string) => Promise<Pick<Shelf, "load" | "save">>} openShelf
 * @returns {Store}
 */
export function sharedStore(openShelf) {
  /** @type {Map<string, { watchers: Map<Shelf, Watcher>, locks: Locks }>} */
  const named = new Map();
  return {
    async open(name) {
      const { watchers, locks } = named.get(name) ?? { watchers: new Map(), locks: new Locks() };
      named.set(name, { watchers, locks });
      const { load, save } = await openShelf(name);
      /** @type {Shelf} */
      const shelf = {
        load,
        async save(revision, changes) {
          if (!(await save(revision, changes))) return false;
          for (const [owner, watcher] of watchers) {
            if (owner !== shelf) watcher(revision + 1, changes);
          }
          return true;
        },
        watch: (watcher) => watchers.set(shelf, watcher),
        lock: (lock, signal, work) => locks.hold(lock, signal, work),
        close: () => watchers.delete(shelf),
      };
      return shelf;
    },
  };
}
