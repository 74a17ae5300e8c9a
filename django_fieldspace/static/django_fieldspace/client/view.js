// What the application sees of a collection: the last checkpoint, with the pending edits applied.

import { changesOf } from "./outbox.js";
import { freeze, pick, same } from "./values.js";

/** @import { Write } from "./outbox.js" */
/** @import { Row } from "./types.js" */

export class View {
  /** @type {Map<string, Row | undefined>} */
  #edited = new Map();
  #beneath;

  /** @param {{ get(id: string): Row | undefined, keys(): Iterable<string> }} beneath */
  constructor(beneath) {
    this.#beneath = beneath;
  }

  /** @param {string} id */
  get(id) {
    return freeze(this.#edited.has(id) ? this.#edited.get(id) : this.#beneath.get(id));
  }

  keys() {
    return new Set([...this.#beneath.keys(), ...this.#edited.keys()]);
  }

  /** List the records that have pending edits. */
  editedIds() {
    return [...this.#edited.keys()];
  }

  all() {
    return Array.from(this.keys(), (id) => this.get(id)).filter((row) => row !== undefined);
  }

  /** @param {Write} write */
  applyPending(write) {
    this.#edited.set(write.id, after(write, this.get(write.id)));
  }
}

/**
 * Return the row as it shows after a write.
 * @param {Write} write
 * @param {Row | undefined} row
 * @returns {Row | undefined}
 */
function after(write, row) {
  const { action, id, theirs, answer } = write;
  const data = changesOf(write);
  if (action === "delete" || answer?.deleted) return undefined;
  if (answer && isAsNew(row, answer)) return row;
  if (action === "create") return answer ?? { ...data, ...row, id };
  if (!row) return undefined;
  if (!answer) return { ...row, ...data };
  // Other people's changes are in the answer too. They wait for their checkpoint.
  return { ...row, ...pick(answer, (name, value) => name in data || !same(value, theirs?.[name])) };
}

/**
 * Whether a row is at least as new as another.
 * @param {Row | undefined} row
 * @param {Row} other
 */
export function isAsNew(row, other) {
  return (row?.last_modified ?? -1) >= (other.last_modified ?? 0);
}
