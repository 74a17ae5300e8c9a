// Gathers pages of changes. Only all of them together are a state that the database has had.

import { ONLY } from "./replica.js";
import { same } from "./values.js";

/** @import { Position, Replica } from "./replica.js" */
/** @import { Change, Row } from "./types.js" */
/** @typedef {Record<string, { reset: boolean, changes: Row[] }>} Page */

export class Checkpoint {
  /** @type {Map<string, { reset: boolean, rows: Map<string, Row> }>} */
  #collections = new Map();

  /**
   * @param {Position | undefined} from
   * @param {string[]} names
   */
  constructor(from, names) {
    this.from = from;
    this.names = names;
    this.cursor = from?.cursor ?? "";
    for (const name of from?.names ?? []) {
      if (!names.includes(name)) this.#collections.set(name, { reset: true, rows: new Map() });
    }
  }

  /** The query that asks for the next page. */
  get query() {
    const query = new URLSearchParams({ collections: this.names.join(",") });
    if (this.cursor) query.set("cursor", this.cursor);
    return query;
  }

  /** @returns {Position} */
  get to() {
    return { cursor: this.cursor, names: this.names };
  }

  /**
   * @param {Page} page
   * @param {string} cursor
   */
  add(page, cursor) {
    for (const [name, { reset, changes }] of Object.entries(page)) {
      const known = reset ? undefined : this.#collections.get(name);
      const gathered = known ?? { reset, rows: new Map() };
      for (const row of changes) gathered.rows.set(row.id, row);
      this.#collections.set(name, gathered);
    }
    this.cursor = cursor;
  }

  /**
   * @param {Replica} replica
   * @param {string[]} included The outbox entries that were applied before this was asked for.
   * @returns {Promise<boolean>} False if the replica has moved on, so that this does not fit.
   */
  async save(replica, included = []) {
    let fits = false;
    await replica.change(() => {
      const position = replica.table("position").get(ONLY);
      const isThere = same(position, this.to);
      fits = isThere || same(position, this.from);
      if (!fits) return [];
      /** @type {Change[]} */
      const changes = isThere ? [] : [...this.#rowChanges(replica), ["position", ONLY, this.to]];
      for (const id of included) changes.push(["outbox", id, undefined]);
      return changes;
    });
    return fits;
  }

  /**
   * @param {Replica} replica
   * @returns {Generator<Change>}
   */
  *#rowChanges(replica) {
    for (const [name, { reset, rows }] of this.#collections) {
      for (const id of reset ? replica.table(`rows ${name}`).keys() : []) {
        if (!rows.has(id)) yield [`rows ${name}`, id, undefined];
      }
      for (const [id, row] of rows) yield [`rows ${name}`, id, row.deleted ? undefined : row];
    }
  }
}
