// Gathers pages of changes. Only all of them together are a state that the database has had.

import { Outbox } from "./outbox.js";
import { ONLY } from "./replica.js";
import { isObject, same } from "./values.js";

/** @import { Call } from "./http.js" */
/** @import { Position, Replica } from "./replica.js" */
/** @import { Change, Row } from "./types.js" */
/** @typedef {Record<string, { reset: boolean, changes: Row[] }>} Page */

/**
 * Whether this is a page of `sync`, or an event of its stream.
 * @param {unknown} data
 * @param {any} progress
 */
export function isPage(data, progress) {
  const hasProgress = typeof progress?.cursor === "string" && "has_more" in progress;
  if (!hasProgress || !isObject(data)) return false;
  return Object.values(data).every((part) => Array.isArray(part?.changes) || isObject(part?.error));
}

export class Checkpoint {
  /** How often a collection has had to begin again, as when old and new servers take turns. */
  restarts = 0;
  /** @type {Map<string, { reset: boolean, rows: Map<string, Row> }>} */
  #collections = new Map();

  /**
   * @param {Position | undefined} from
   * @param {string[]} names
   */
  constructor(from, names) {
    this.from = from;
    this.names = names;
    this.cursor = names.length ? (from?.cursor ?? "") : "";
    for (const name of this.#dropped()) {
      this.#collections.set(name, { reset: true, rows: new Map() });
    }
  }

  /**
   * Return the request for the next page. A GET's URL is too long for a few dozen collections.
   * @param {string} path
   * @param {boolean} isPost
   * @returns {Call}
   */
  request(path, isPost) {
    const { names, cursor } = this;
    if (isPost) {
      const subscriptions = Object.fromEntries(names.map((name) => [name, { collection: name }]));
      return { path, method: "POST", body: { subscriptions, cursor } };
    }
    const query = new URLSearchParams({ collections: names.join(",") });
    if (cursor) query.set("cursor", cursor);
    return { path: `${path}?${query}` };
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
      const known = this.#collections.get(name);
      if (reset && known?.reset && known.rows.size) this.restarts += 1;
      const gathered = (reset ? undefined : known) ?? { reset, rows: new Map() };
      for (const row of changes) gathered.rows.set(row.id, row);
      this.#collections.set(name, gathered);
    }
    this.cursor = cursor;
  }

  /**
   * Save the pages in one change.
   * @param {Replica} replica
   * @param {string[]} included The outbox entries that were applied before this was asked for.
   * @returns {Promise<boolean>} False if the replica has moved on, and nothing was saved.
   */
  async save(replica, included = []) {
    let fits = false;
    await replica.change(() => {
      const position = replica.table("position").get(ONLY);
      const isThere = same(position, this.to);
      fits = isThere || same(position, this.from);
      if (!fits) return [];
      const rows = isThere ? [] : [...this.#rowChanges(replica)];
      const outbox = new Outbox(replica);
      outbox.entries = outbox.entries.filter(({ id }) => !included.includes(id));
      outbox.noteSynced(rows);
      return [...rows, ...outbox.changes(), ...(isThere ? [] : this.#positionChanges(replica))];
    });
    return fits;
  }

  #dropped() {
    return (this.from?.names ?? []).filter((name) => !this.names.includes(name));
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

  /**
   * Move the position. A refused collection that has been sent anew is refused no longer.
   * @param {Replica} replica
   * @returns {Generator<Change>}
   */
  *#positionChanges(replica) {
    yield ["position", ONLY, this.to];
    for (const name of replica.table("refused").keys()) {
      if (this.names.includes(name)) yield ["refused", name, undefined];
    }
  }
}
