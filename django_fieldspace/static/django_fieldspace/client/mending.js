// The outbox as the application sees it: a list of edits, each of which it can retry or discard.

import { FieldSpaceError, fromStored, invalid } from "./errors.js";
import { cleanJson, cleanValues, copyFiles, requireExact } from "./inputs.js";
import { Outbox, changesOf, inOrder } from "./outbox.js";
import { freeze, isObject, pick } from "./values.js";

/** @import { Source } from "./draft.js" */
/** @import { Entry, Rejected, Write } from "./outbox.js" */
/** @import { Replica } from "./replica.js" */
/** @import { Edit, Mend, OutboxItem } from "./types.js" */

/**
 * @param {Replica} replica
 * @param {Entry[]} entries
 * @returns {OutboxItem[]}
 */
export function listOf(replica, entries) {
  const unsent = entries.filter((entry) => entry.state !== "applied");
  return inOrder([...unsent, ...replica.table("rejected").values()]).map((entry) => ({
    id: entry.id,
    state: "state" in entry ? stateOf(entry) : "rejected",
    writes: editsOf(entry),
    error: entry.error ? fromStored(entry.error) : null,
  }));
}

/** @param {Entry} entry */
export function stateOf(entry) {
  return entry.error ? "held" : "waiting";
}

/**
 * @param {{ writes: Write[] }} entry
 * @returns {Edit[]}
 */
export function editsOf({ writes }) {
  return writes.map(({ action, collection, id, name, data }) => {
    return {
      action,
      collection,
      id,
      ...(action === "call" && { name }),
      data: freeze({ ...data }),
    };
  });
}

/**
 * Queue an entry again, with the values that `mend` gives.
 * @param {Replica} replica
 * @param {Source["view"]} view
 * @param {string} id
 * @param {Mend | undefined} mend
 */
export function retry(replica, view, id, mend) {
  if (mend !== undefined && typeof mend !== "function") {
    throw invalid("The second argument of retry() is a function that returns an edit's values.");
  }
  /** @type {(Write["data"] | undefined)[]} */
  let values = [];
  const prepare = async () => {
    if (!mend) return;
    const entry = find(new Outbox(replica), id);
    values = entry.writes.map((write, index) => {
      if (write.action === "delete") return undefined;
      return valuesFrom(replica, write, mend(editsOf(entry)[index]));
    });
    await copyFiles(...values.map((data) => data ?? {}));
  };
  const edit = (/** @type {Outbox} */ outbox) => {
    const entry = find(outbox, id);
    const writes = entry.writes.map((write, index) => mended(view, entry, write, values[index]));
    if (!("state" in entry)) outbox.requeue({ ...entry, writes });
    else if (mend) outbox.mend(entry, writes);
  };
  return Outbox.change(replica, edit, prepare);
}

/**
 * @param {Replica} replica
 * @param {string} id
 */
export function discard(replica, id) {
  return Outbox.change(replica, (outbox) => {
    const entry = find(outbox, id);
    if (!("state" in entry)) outbox.rejected.delete(id);
    else if (isInBatch(outbox, entry)) entry.isDiscarded = true;
    else outbox.discard(entry);
  });
}

/**
 * @param {Outbox} outbox
 * @param {string} id
 * @returns {Entry | Rejected}
 */
function find(outbox, id) {
  const entry = outbox.find(id);
  const found = entry?.state === "applied" || entry?.isDiscarded ? undefined : entry;
  const listed = found ?? outbox.rejected.get(id);
  if (listed) return listed;
  throw new FieldSpaceError("not_found", `There is no edit in the outbox with the id ${id}.`);
}

/**
 * Whether an entry shares its key with others, which would still have to be sent with it.
 * @param {Outbox} outbox
 * @param {Entry} entry
 */
function isInBatch(outbox, entry) {
  return outbox.entries.some((other) => other !== entry && other.key === entry.key);
}

/**
 * @param {Replica} replica
 * @param {Write} write
 * @param {unknown} given What the application's function returned.
 */
function valuesFrom(replica, { action, collection, id, name, about, base }, given) {
  if (!isObject(given)) throw invalid(`The function for retry() returned ${given}, and no values.`);
  if (action === "call") return cleanJson(`the body of ${name}`, given);
  if (given.id !== undefined && String(given.id) !== id) {
    throw invalid(`The id of a record of ${collection} cannot be changed.`);
  }
  const data = cleanValues(
    collection,
    replica.table("collections").get(collection) ?? about,
    given,
  );
  requireExact(collection, data, base);
  return data;
}

/**
 * Return a write with its new values. A field that is new to it takes the record's present value
 * as its base. So does one that was in conflict, since to retry that is to choose one's own value.
 * @param {Source["view"]} view
 * @param {Entry | Rejected} entry
 * @param {Write} write
 * @param {Write["data"]} data
 * @returns {Write}
 */
function mended(view, entry, write, data = write.data) {
  const { error } = entry;
  const row = view(write.collection).get(write.id) ?? {};
  const conflicts = error?.code === "edit_conflict" ? error.details.conflicts : [];
  const kept = pick(write.base, (name) => !conflicts.includes(name));
  if (write.action === "call" && !("state" in entry)) {
    // Its optimistic values will show again, over the record as it is now.
    const base = pick({ ...write.base, ...row }, (name) => name in changesOf(write));
    return { ...write, data, base, isUnguarded: undefined };
  }
  if (write.action === "create" || write.action === "call") return { ...write, data };
  const isEdited = (/** @type {string} */ name) =>
    name in (write.action === "update" ? data : write.base);
  return { ...write, data, base: pick({ ...row, ...kept }, isEdited) };
}
