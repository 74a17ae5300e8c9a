// Merges a write with the server's version of its record, field by field.

import { isFile } from "./blobs.js";
import { FieldSpaceError } from "./errors.js";
import { cleanValues, requireExact } from "./inputs.js";
import { isInexact, leavesOf, pick, same } from "./values.js";

/** @import { Write } from "./outbox.js" */
/** @import { Conflict, Fields, Options } from "./types.js" */

/**
 * @param {Write} write An update or a deletion.
 * @param {Fields} theirs
 * @param {(field: string) => boolean} isSideEffect Whether the outbox caused a field's change.
 * @param {Options["onConflict"]} onConflict
 * @returns {Promise<{ merged: Write, lost: string[] }>} `lost` names the fields in conflict.
 */
export async function merge(write, theirs, isSideEffect, onConflict) {
  const { collection, id } = write;
  const action = write.action === "delete" ? "delete" : "update";
  const data = { ...write.data };
  const base = { ...write.base };
  /** @type {string[]} */
  const lost = [];
  for (const field of Object.keys(base).filter((name) => hasChanged(write, theirs, name))) {
    base[field] = theirs[field];
    if (isSideEffect(field)) continue;
    const mine = action === "delete" ? null : data[field];
    const values = { base: write.base[field], mine, theirs: theirs[field] };
    const value = await decide(write, onConflict, { action, collection, id, field, ...values });
    const isAgreed = action === "update" && same(mine, theirs[field]);
    if (value === undefined && !isAgreed) lost.push(field);
    if (value !== undefined && action === "update") data[field] = value;
  }
  const isKept = (/** @type {string} */ field) => !lost.includes(field);
  return { merged: { ...write, data: pick(data, isKept), base: pick(base, isKept) }, lost };
}

/**
 * Return the server's values of the fields that an update gave unchanged.
 * Null is left out: it can stand for something that the user may not see, and would clear that.
 * @param {Write} write
 * @param {Fields} theirs
 */
export function unchangedIn({ unchanged = {}, data }, theirs) {
  return pick(theirs, (name, value) => {
    if (!Object.hasOwn(unchanged, name) || name in data) return false;
    return value !== null && !isFile(value) && !leavesOf(value).some(isInexact);
  });
}

/**
 * Ask the application. A mistake in its function rejects the edit, and does not hold up the outbox.
 * @param {Write} write
 * @param {Options["onConflict"]} onConflict
 * @param {Conflict} conflict
 */
async function decide({ action, collection, about }, onConflict, conflict) {
  const { field, theirs } = conflict;
  try {
    const value = await onConflict?.(conflict);
    if (action === "delete") return value;
    const data = cleanValues(collection, about, { [field]: value });
    requireExact(collection, data, { [field]: theirs });
    return data[field];
  } catch (error) {
    console.error(error);
    return undefined;
  }
}

/**
 * @param {Write} write
 * @param {Fields} theirs
 * @param {string[]} fields
 */
export function conflictError(write, theirs, fields) {
  const message = `Someone else changed ${fields.join(", ")} of this record of ${write.collection}.`;
  return new FieldSpaceError("edit_conflict", message, 0, { conflicts: fields, existing: theirs });
}

/**
 * @param {Write} write
 * @param {Fields} theirs
 * @param {string} field
 */
function hasChanged({ about, base }, theirs, field) {
  if (!(field in theirs)) return false;
  // The outbox's own upload, whose URL was never learned, cannot be told from someone else's.
  if (isFile(base[field])) return !isFile(theirs[field]);
  const isUrl = about.files.includes(field) || about.downloads?.includes(field);
  return !(isUrl ? isSameUrl : same)(base[field], theirs[field]);
}

/**
 * Whether two URLs of a file differ at most in their query, which changes each time one is signed.
 * @param {unknown} left
 * @param {unknown} right
 */
export function isSameUrl(left, right) {
  return String(left).split("?")[0] === String(right).split("?")[0];
}
