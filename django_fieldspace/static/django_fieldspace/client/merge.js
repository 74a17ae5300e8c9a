// Fits a write to the server's version of its record, field by field.

import { FieldSpaceError } from "./errors.js";
import { pick, same } from "./values.js";

/** @import { Write } from "./outbox.js" */
/** @import { Conflict, Fields, Options, Row } from "./types.js" */

/**
 * @param {Write} write An update or a deletion.
 * @param {Row} theirs
 * @param {Options["onConflict"]} onConflict
 * @returns {Promise<{ merged: Write, lost: string[] }>} `lost` names the fields in conflict.
 */
export async function merge(write, theirs, onConflict) {
  const { action, collection, id } = write;
  const data = { ...write.data };
  const base = { ...write.base };
  /** @type {string[]} */
  const lost = [];
  for (const field of Object.keys(base).filter((name) => hasChanged(write, theirs, name))) {
    const mine = action === "delete" ? null : data[field];
    let value = mine;
    if (action === "delete" || !same(mine, theirs[field])) {
      const values = { base: base[field], mine, theirs: theirs[field] };
      value = await decide(onConflict, { action, collection, id, field, ...values });
    }
    if (value === undefined) lost.push(field);
    if (action === "update") data[field] = value;
    base[field] = theirs[field];
  }
  const isKept = (/** @type {string} */ field) => !lost.includes(field);
  return { merged: { ...write, data: pick(data, isKept), base: pick(base, isKept) }, lost };
}

/**
 * A mistake in the application's function rejects the edit, and does not hold up the outbox.
 * @param {Options["onConflict"]} onConflict
 * @param {Conflict} conflict
 */
async function decide(onConflict, conflict) {
  try {
    return await onConflict?.(conflict);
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
  if (!about.files.includes(field)) return !same(base[field], theirs[field]);
  // The query of a signed URL is different each time.
  return String(base[field]).split("?")[0] !== String(theirs[field]).split("?")[0];
}
