// The rows that the application has of a collection, kept up to date at the cost of what changes.

import { same } from "./values.js";

/** @import { Row, RowChange } from "./types.js" */
/** @import { View } from "./view.js" */

export class Shown {
  /** Goes up whenever a row changes. */
  version = 0;
  /** @type {Map<string, Row> | undefined} Made when all rows are first asked for. */
  #rows;
  /** @type {readonly Row[] | undefined} */
  #snapshot;
  /** @type {string[]} The records that had pending edits at the last update. */
  #edited = [];
  /** @type {Set<RowChange[]>} For each listener, the changes that it has not had yet. */
  #queues = new Set();
  #view;
  #show;

  /**
   * @param {() => View} view Gives the collection as it is now.
   * @param {(row: Row) => Row} show Gives a row as the application is to see it.
   */
  constructor(view, show) {
    this.#view = view;
    this.#show = show;
  }

  /** @param {string} id */
  get(id) {
    return this.#rows ? this.#rows.get(id) : this.#read(this.#view(), id);
  }

  all() {
    return [...this.#all().values()];
  }

  snapshot() {
    return (this.#snapshot ??= Object.freeze(this.all()));
  }

  /**
   * Add each change from now on to a queue. Returns a function that stops that.
   * @param {RowChange[]} queue
   */
  watch(queue) {
    this.#all();
    this.#queues.add(queue);
    return () => void this.#queues.delete(queue);
  }

  /** @param {string[] | undefined} stored The stored rows that have changed. By default, any. */
  update(stored) {
    const rows = this.#rows;
    if (!rows) return;
    const view = this.#view();
    const edited = view.editedIds();
    const ids = new Set([
      ...(stored ?? [...rows.keys(), ...view.keys()]),
      ...this.#edited,
      ...edited,
    ]);
    this.#edited = edited;
    for (const id of ids) {
      const before = rows.get(id);
      const row = this.#read(view, id);
      if (same(row, before)) continue;
      if (row) rows.set(id, row);
      else rows.delete(id);
      const type = !row ? "delete" : before ? "update" : "insert";
      const change = Object.freeze({ type, id, row: /** @type {Row} */ (row ?? before) });
      for (const queue of this.#queues) queue.push(change);
      this.#snapshot = undefined;
      this.version += 1;
    }
  }

  #all() {
    if (this.#rows) return this.#rows;
    const view = this.#view();
    this.#edited = view.editedIds();
    return (this.#rows = new Map(view.all().map((row) => [row.id, this.#show(row)])));
  }

  /**
   * @param {View} view
   * @param {string} id
   */
  #read(view, id) {
    const row = view.get(id);
    return row && this.#show(row);
  }
}
