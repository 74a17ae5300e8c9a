// Gathers pages of changes. Only all of them together are a state that the database has had.

import { hasParams, nameInRequest, subscriptionOf } from "./keys.js";
import { Outbox } from "./outbox.js";
import { ONLY } from "./replica.js";
import { applyParts, emptied } from "./rows.js";
import { withQuery } from "./urls.js";
import { isObject, same } from "./values.js";

/** @import { Call } from "./http.js" */
/** @import { Replica } from "./replica.js" */
/** @import { Part } from "./rows.js" */
/** @import { Kind, Subscriptions } from "./subscriptions.js" */
/** @import { Change, Progress, Row } from "./types.js" */
/** @typedef {Record<string, { reset: boolean, total?: number, changes: Row[] }>} Page */
/** @typedef {{ after: string, page: Page, cursor: string }} StoredPage */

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

/** The pages of some subscriptions, from one cursor to another. */
export class Pages {
  /** How often a subscription has had to begin again, as when old and new servers take turns. */
  restarts = 0;
  /** @type {Map<string, Part>} By the name in the request. */
  parts = new Map();
  /** @type {string[]} The subscriptions' keys. */
  names = [];
  cursor = "";

  /**
   * Return the request for the next page. A GET's URL is too long for a few dozen collections.
   * @param {string} path
   * @param {boolean} prefersPost
   * @returns {Call}
   */
  request(path, prefersPost) {
    const { names, cursor } = this;
    if (prefersPost || names.some(hasParams)) {
      const pairs = names.map((key) => [nameInRequest(key), subscriptionOf(key)]);
      return { path, method: "POST", body: { subscriptions: Object.fromEntries(pairs), cursor } };
    }
    return { path: withQuery(path, { collections: names.join(","), ...(cursor && { cursor }) }) };
  }

  /**
   * @param {Page} page
   * @param {string} cursor
   */
  add(page, cursor) {
    for (const [name, { reset, total, changes }] of Object.entries(page)) {
      if (!changes) continue; // It was refused.
      const known = this.parts.get(name);
      if (reset && known?.reset && known.rows.size) this.restarts += 1;
      const part = (reset ? undefined : known) ?? { reset, total, rows: new Map() };
      for (const row of changes) part.rows.set(row.id, row);
      this.parts.set(name, part);
    }
    this.cursor = cursor;
  }

  /** @returns {Progress | undefined} How far the resets have got, if there are any. */
  get progress() {
    const resets = this.names.flatMap((key) => this.parts.get(nameInRequest(key)) ?? []);
    const progress = { done: 0, total: 0 };
    for (const { rows, total = 0 } of resets.filter((part) => part.reset)) {
      progress.done += rows.size;
      progress.total += Math.max(total, rows.size);
    }
    return progress.total ? progress : undefined;
  }
}

/** The first sync of new subscriptions, under a cursor of its own. Its pages are stored, unseen. */
export class Load extends Pages {
  #count = 0;
  #replica;

  /**
   * Go on from the pages that are stored.
   * @param {Replica} replica
   * @param {Kind} kind
   */
  constructor(replica, kind) {
    super();
    this.#replica = replica;
    this.kind = kind;
    for (; ; this.#count += 1) {
      const stored = replica.table(`pages ${kind}`).get(String(this.#count));
      if (stored?.after !== this.cursor) break;
      this.add(stored.page, stored.cursor);
    }
  }

  /**
   * Add a page, and store it unless it is the last, which is about to be saved as rows.
   * @param {Page} page
   * @param {string} cursor
   * @param {boolean} hasMore
   */
  async keep(page, cursor, hasMore) {
    const stored = { after: this.cursor, page, cursor };
    this.add(page, cursor);
    /** @type {Change[]} */
    const changes = hasMore ? [[`pages ${this.kind}`, String(this.#count++), stored]] : [];
    if (this.#count) changes.push(["progress", this.kind, this.progress]);
    await this.#replica.change(() => changes);
  }

  /** @returns {Change[]} The changes that remove what is stored of it. */
  cleared() {
    /** @type {`pages ${Kind}`} */
    const table = `pages ${this.kind}`;
    /** @type {Change[]} */
    const pages = Array.from(this.#replica.table(table).keys(), (key) => [table, key, undefined]);
    const hasProgress = this.#replica.table("progress").has(this.kind);
    return hasProgress ? [...pages, ["progress", this.kind, undefined]] : pages;
  }
}

/** The way from the stored position to the next. */
export class Checkpoint extends Pages {
  #replica;
  #subscriptions;
  #loads;

  /**
   * @param {Replica} replica
   * @param {Subscriptions} subscriptions
   * @param {Load[]} loads Finished ones. From here on they share the others' cursor.
   */
  constructor(replica, subscriptions, loads = []) {
    super();
    this.#replica = replica;
    this.#subscriptions = subscriptions;
    this.#loads = loads;
    this.from = replica.table("position").get(ONLY);
    this.names = subscriptions.active();
    this.cursor = this.names.length ? (this.from?.cursor ?? "") : "";
    for (const load of loads) this.#takeIn(load);
  }

  /** @param {Load} load */
  #takeIn({ names, parts, cursor }) {
    const missing = this.#subscriptions.missing();
    const added = names.filter((key) => missing.includes(key));
    // With a stored subscription in it, its cursor would move that one's without its rows.
    if (!added.length || names.some((key) => this.names.includes(key))) return;
    for (const name of added.map(nameInRequest)) {
      const part = parts.get(name) ?? emptied();
      this.parts.set(name, { ...part, rows: new Map(part.rows) });
    }
    this.names = [...this.names, ...added].sort();
    this.cursor = this.cursor ? this.cursor + cursor.slice(cursor.indexOf("~")) : cursor;
  }

  /**
   * Add a page, and tell every tab how far a reset has got.
   * @param {Page} page
   * @param {string} cursor
   * @param {boolean} hasMore
   */
  async keep(page, cursor, hasMore) {
    this.add(page, cursor);
    const progress = hasMore && !this.#loads.length && this.progress;
    if (progress) await this.#replica.change(() => [["progress", ONLY, progress]]);
  }

  /**
   * Save the pages in one change.
   * @param {string[]} included The outbox entries that were applied before this was asked for.
   * @returns {Promise<boolean>} False if the replica has moved on, and nothing was saved.
   */
  async save(included = []) {
    const replica = this.#replica;
    const to = { cursor: this.cursor, names: this.names };
    let fits = false;
    await replica.change(() => {
      const position = replica.table("position").get(ONLY);
      const isThere = same(position, to);
      const wanted = [...this.#subscriptions.active(), ...this.#subscriptions.missing()];
      const isWanted = this.names.every((key) => wanted.includes(key));
      fits = isWanted && (isThere || same(position, this.from));
      if (!fits) return [];
      const changes = moved(replica, isThere ? new Map() : this.#parts(), included);
      if (!isThere) changes.push(["position", ONLY, to]);
      return [...changes, ...this.#finished()];
    });
    return fits;
  }

  /** Return the parts by key. A subscription that is no longer covered loses its rows. */
  #parts() {
    /** @type {Map<string, Part>} */
    const parts = new Map();
    for (const key of new Set([...(this.from?.names ?? []), ...this.names])) {
      const part = this.names.includes(key) ? this.parts.get(nameInRequest(key)) : emptied();
      if (part) parts.set(key, part);
    }
    return parts;
  }

  /** Return the changes that remove what this has made needless: loads, progress and refusals. */
  #finished() {
    const changes = this.#loads.flatMap((load) => load.cleared());
    if (this.#replica.table("progress").has(ONLY)) changes.push(["progress", ONLY, undefined]);
    const lasting = this.#subscriptions.refused().filter((key) => !this.names.includes(key));
    for (const key of this.#replica.table("refused").keys()) {
      if (!lasting.includes(key)) changes.push(["refused", key, undefined]);
    }
    return changes;
  }
}

/**
 * Return the changes that drop a subscription. Its rows come again only through a new load.
 * @param {Replica} replica
 * @param {string} key
 * @returns {Change[]}
 */
export function dropped(replica, key) {
  const position = replica.table("position").get(ONLY);
  if (!position?.names.includes(key)) return [];
  const names = position.names.filter((other) => other !== key);
  const changes = moved(replica, new Map([[key, emptied()]]), []);
  return [...changes, ["position", ONLY, { ...position, names }]];
}

/**
 * Return the changes to the rows, and what follows from them for the outbox.
 * @param {Replica} replica
 * @param {Map<string, Part>} parts
 * @param {string[]} included The applied entries that the rows now show.
 */
function moved(replica, parts, included) {
  const { rows, holders } = applyParts(replica, parts);
  const outbox = new Outbox(replica);
  outbox.entries = outbox.entries.filter(({ id }) => !included.includes(id));
  outbox.noteSynced(rows);
  return [...rows, ...holders, ...outbox.changes()];
}
