// A collection's stored rows, which are the union of its subscriptions' rows.
//
// The table `holders` lists the subscriptions that have each row. It leaves out a row that only
// the whole collection has, so a copy without filters stores nothing there.

import { collectionOf } from "./keys.js";
import { same } from "./values.js";

/** @import { Replica } from "./replica.js" */
/** @import { Change, Row } from "./types.js" */

/**
 * What has changed in one subscription.
 * @typedef {object} Part
 * @property {boolean} reset Whether it has no rows but these.
 * @property {Map<string, Row>} rows Records and tombstones, by id.
 * @property {number} [total] How many records the server said that a reset would bring.
 */

/** @returns {Part} The part that takes all of a subscription's rows away. */
export function emptied() {
  return { reset: true, rows: new Map() };
}

/**
 * Return the changes that apply some parts. A row goes when the last subscription to have it does.
 * @param {Replica} replica
 * @param {Map<string, Part>} parts By key.
 */
export function applyParts(replica, parts) {
  /** @type {{ rows: Change[], holders: Change[] }} */
  const changes = { rows: [], holders: [] };
  for (const name of new Set(Array.from(parts.keys(), collectionOf))) {
    const own = [...parts].filter(([key]) => collectionOf(key) === name);
    const rows = replica.table(`rows ${name}`);
    const holders = replica.table(`holders ${name}`);
    const whole = [name];
    const ids = new Set(own.some(([, part]) => part.reset) ? rows.keys() : []);
    for (const [, part] of own) for (const id of part.rows.keys()) ids.add(id);

    for (const id of ids) {
      const before = holders.get(id) ?? (rows.has(id) ? whole : []);
      const { row, keys } = afterParts(own, id, rows.get(id), before);
      const listed = row && !same(keys, whole) ? keys : undefined;
      if (!same(row, rows.get(id))) changes.rows.push([`rows ${name}`, id, row]);
      if (!same(listed, holders.get(id))) changes.holders.push([`holders ${name}`, id, listed]);
    }
  }
  return changes;
}

/**
 * Return a row as the parts leave it, and the subscriptions that then have it.
 * @param {[string, Part][]} parts
 * @param {string} id
 * @param {Row | undefined} row
 * @param {string[]} keys
 */
function afterParts(parts, id, row, keys) {
  for (const [key, { reset, rows }] of parts) {
    const sent = rows.get(id);
    if (sent && !sent.deleted) {
      row = sent;
      if (!keys.includes(key)) keys = [...keys, key];
    } else if ((sent || reset) && keys.includes(key)) {
      keys = keys.filter((other) => other !== key);
    }
  }
  return { row: keys.length ? row : undefined, keys };
}
