// Shows the client's collections in TanStack DB, and puts its mutations in the client's outbox.

import { invalid } from "./errors.js";
import { filterFor } from "./tanstack-filters.js";
import { Subsets } from "./tanstack-subsets.js";
import { pick } from "./values.js";

/** @import * as api from "./tanstack-types.js" */
/** @import { Collection, Database, Fields, RowChange, Transaction } from "./types.js" */

/**
 * @param {{ db: Database, collection: string, filterFields?: readonly string[] }} options
 * @returns {api.CollectionOptions<any>}
 */
export function fieldspaceCollectionOptions({ db, collection: name, filterFields }) {
  const save = fieldspaceMutationFn(db);
  const collection = db.collection(name);
  if (filterFields !== undefined && !isListOfNames(filterFields)) {
    throw invalid('filterFields must be a list of the names of fields, such as ["task"].');
  }

  /** @param {api.SyncParams<Fields>} params */
  function sync(params) {
    const mirror = new Mirror(collection, params);
    const subsets = new Subsets(db, name);
    params.markReady();
    return {
      /** @param {api.SubsetOptions} query */
      loadSubset(query) {
        const loaded = subsets.load(query, filterFor(query.where, filterFields ?? []));
        return loaded === true
          ? mirror.applied
          : loaded.then(async () => void (await mirror.applied));
      },
      /** @param {api.SubsetOptions} query */
      unloadSubset: (query) => subsets.unload(query),
      cleanup() {
        mirror.stop();
        subsets.unloadAll();
      },
    };
  }

  return {
    id: `fieldspace:${name}`,
    getKey: (item) => item.id,
    syncMode: filterFields ? "on-demand" : "eager",
    sync: { sync, rowUpdateMode: "full" },
    onInsert: save,
    onUpdate: save,
    onDelete: save,
    utils: { newId: () => collection.newId(), fieldspaceName: () => name },
  };
}

/**
 * Return the function that puts a transaction's mutations in the outbox.
 * TanStack DB drops its optimistic rows when that resolves. By then the mirror has committed the
 * client's own, which last until the server has answered.
 * @param {Database} db
 * @returns {api.MutationFn}
 */
export function fieldspaceMutationFn(db) {
  if (typeof db?.transaction !== "function") {
    throw invalid("db must be the database that `await connect()` gives.");
  }
  return ({ transaction }) => {
    return db.transaction((tx) => transaction.mutations.forEach((one) => apply(tx, one)));
  };
}

/** Copies a collection's rows into TanStack DB, and then each change to them. */
class Mirror {
  /** @type {true | Promise<void>} Whether the last change shows there, or when it does. */
  applied = true;
  #params;

  /**
   * @param {Collection} collection
   * @param {api.SyncParams<Fields>} params
   */
  constructor(collection, params) {
    this.#params = params;
    this.stop = collection.subscribeChanges((changes) => this.#commit(changes));
    this.#commit(collection.all().map((row) => ({ type: "insert", id: row.id, row })));
  }

  /** @param {readonly RowChange[]} changes */
  #commit(changes) {
    const { begin, write, commit } = this.#params;
    begin();
    for (const { type, id, row } of changes) {
      write(type === "delete" ? { type, key: id } : { type: "update", value: { ...row } });
    }
    this.applied = commit();
  }
}

/** @param {unknown} value */
function isListOfNames(value) {
  return Array.isArray(value) && value.every((name) => name && typeof name === "string");
}

/**
 * @param {Transaction} tx
 * @param {api.Mutation} mutation
 */
function apply(tx, { type, key, changes, modified, collection }) {
  const name = collection.utils.fieldspaceName?.();
  if (!name) throw invalid(`${collection.id} was not made with fieldspaceCollectionOptions().`);
  const rows = tx.collection(name);
  if (type === "insert") rows.create(withoutVirtual(modified));
  if (type === "update") rows.update(key, withNulls(withoutVirtual(changes)));
  if (type === "delete") rows.delete(key);
}

/**
 * Drop the fields that TanStack DB adds to a row, such as `$synced`.
 * @param {object} values
 */
function withoutVirtual(values) {
  return pick(values, (name) => !name.startsWith("$"));
}

/**
 * Turn undefined into null, so that a field that was deleted from a draft is cleared.
 * @param {Fields} changes
 */
function withNulls(changes) {
  return Object.fromEntries(Object.entries(changes).map(([name, value]) => [name, value ?? null]));
}
