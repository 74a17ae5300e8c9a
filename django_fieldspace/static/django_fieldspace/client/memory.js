// A store that lasts as long as the program.

import { sharedStore } from "./sharing.js";

/** @import { Change, Store } from "./types.js" */

/** @returns {Store} */
export function memoryStore() {
  /** @type {Map<string, { revision: number, entries: Map<string, Change> }>} */
  const named = new Map();
  return sharedStore(async (name) => {
    const shelf = named.get(name) ?? { revision: 0, entries: new Map() };
    named.set(name, shelf);
    return {
      load: async () => ({ revision: shelf.revision, changes: [...shelf.entries.values()] }),
      async save(revision, changes) {
        if (revision !== shelf.revision) return false;
        shelf.revision += 1;
        for (const change of changes) {
          const [table, key, value] = change;
          const place = JSON.stringify([table, key]);
          if (value === undefined) shelf.entries.delete(place);
          else shelf.entries.set(place, change);
        }
        return true;
      },
    };
  });
}
