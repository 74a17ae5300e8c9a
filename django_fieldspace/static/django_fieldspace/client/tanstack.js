// Shows the client's collections in TanStack DB, and puts its mutations in the client's outbox.

import { invalid } from "./errors.js";
import { pick, same } from "./values.js";

/** @import * as api from "./tanstack-types.js" */
/** @import { Collection, Database, Fields, Row, Transaction } from "./types.js" */

/**
 * @param {{ db: Database, collection: string }} options
 * @returns {api.CollectionOptions<any>}
 */
export function fieldspaceCollectionOptions({ db, collection: name }) {
  const save = fieldspaceMutationFn(db);
  const collection = db.collection(name);
  return {
    id: `fieldspace:${name}`,
    getKey: (item) => item.id,
    sync: { sync: (params) => mirror(collection, params), rowUpdateMode: "full" },
    onInsert: save,
    onUpdate: save,
    onDelete: save,
    utils: { newId: () => collection.newId(), fieldspaceName: () => name },
  };
}

/**
 * Return the function that puts a transaction's mutations in the outbox.
 * TanStack DB drops its optimistic rows when that resolves. By then `mirror()` has committed the
 * client's own, which last until the server has answered.
 * @type {typeof api.fieldspaceMutationFn}
 */
export function fieldspaceMutationFn(db) {
  if (typeof db?.transaction !== "function") {
    throw invalid("db must be the database that `await connect()` gives.");
  }
  return ({ transaction }) => {
    return db.transaction((tx) => transaction.mutations.forEach((one) => apply(tx, one)));
  };
}

/**
 * @param {Collection} collection
 * @param {api.SyncParams<Fields>} params
 */
function mirror(collection, { begin, write, commit, markReady }) {
  /** @type {Map<string, Row>} */
  let shown = new Map();
  const stop = collection.subscribe((rows) => {
    const before = shown;
    shown = new Map(rows.map((row) => [row.id, row]));
    begin();
    for (const key of before.keys()) {
      if (!shown.has(key)) write({ type: "delete", key });
    }
    for (const row of rows) {
      if (!same(row, before.get(row.id))) write({ type: "update", value: { ...row } });
    }
    commit();
  });
  markReady();
  return stop;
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
