// What the server says of the user, and of the collections that a copy uses.

import { refusedCollection } from "./answers.js";
import { asError, invalid } from "./errors.js";
import { ONLY } from "./replica.js";
import { withQuery } from "./urls.js";
import { isObject } from "./values.js";

/** @import { FieldSpaceError } from "./errors.js" */
/** @import { Http } from "./http.js" */
/** @import { Replica } from "./replica.js" */
/** @import { Subscriptions } from "./subscriptions.js" */
/** @import { Change } from "./types.js" */

/**
 * What the server says of a collection.
 * @typedef {object} Description
 * @property {string} path Empty until the server has been asked.
 * @property {"uuid" | "client" | "server"} id
 * @property {string[]} files The fields that take uploads.
 * @property {string[]} [downloads] The file fields that are shown.
 * @property {Record<string, { method: string, path: string }>} [actions]
 * @property {Record<string, string | null>} [retired]
 * @property {string} [feed] Names the collection's model in a batch's stamps.
 */

/**
 * @typedef {object} Handshake
 * @property {string} caller
 * @property {Record<string, Description>} described
 * @property {Map<string, FieldSpaceError>} refused
 * @property {{ date?: string, feeds?: Record<string, string>, batch_limit?: number, subscription_limit?: number }} meta
 */

/** @type {Description} */
export const UNDESCRIBED = { path: "", id: "server", files: [] };

/** How long to remember rejected edits, local ids, and what an earlier visit followed. */
const RETENTION_MS = 30 * 24 * 60 * 60 * 1000;

/**
 * Ask the server who the user is, and about each collection. It throws if the login has ended.
 * @param {Http} http
 * @param {string[]} names
 * @param {number} [timeoutMs]
 * @returns {Promise<Handshake>}
 */
export async function handshake(http, names, timeoutMs) {
  /** @type {Map<string, FieldSpaceError>} */
  const refused = new Map();
  let caller = http.caller;
  for (let left = names; ;) {
    const path = withQuery("sync/collections", { collections: left.join(",") });
    const isFromApi = (/** @type {any} */ body) => {
      return isObject(body?.meta) && left.every((name) => Array.isArray(body.data?.[name]?.files));
    };
    try {
      const answer = await http.json({ path, timeoutMs }, isFromApi);
      caller = answer.caller || caller;
      if (caller) return { caller, described: answer.body.data, refused, meta: answer.body.meta };
      throw invalid(
        "The server's Fieldspace-Caller header is hidden. Add it to CORS_EXPOSE_HEADERS.",
      );
    } catch (failure) {
      const error = asError(failure);
      const name = refusedCollection(error) ?? "";
      if (!left.includes(name)) throw error;
      refused.set(name, error);
      caller = error.details.caller ?? caller;
      left = left.filter((other) => other !== name);
      if (!left.length && !caller) throw error;
      if (!left.length) return { caller, described: {}, refused, meta: {} };
    }
  }
}

/** What the server says of the collections, as it is stored. */
export class Collections {
  /** @type {boolean | undefined} Whether the server takes subscriptions in a POST, once known. */
  takesPosts;
  /** @type {Set<string>} Those that the server has been asked about since this tab opened. */
  #asked = new Set();
  #http;
  #replica;
  #subscriptions;

  /**
   * @param {Http} http
   * @param {Replica} replica
   * @param {Subscriptions} subscriptions
   */
  constructor(http, replica, subscriptions) {
    this.#http = http;
    this.#replica = replica;
    this.#subscriptions = subscriptions;
  }

  get areDescribed() {
    return this.#subscriptions.collections().every((name) => this.#asked.has(name));
  }

  /** Ask the server again, and store what it says. It throws if the login has ended. */
  async describe() {
    const answer = await handshake(this.#http, this.#subscriptions.collections());
    await this.save(answer);
    return answer;
  }

  /** @param {Handshake} answer */
  async save({ described, refused, meta }) {
    await this.#replica.change(() => {
      /** @type {Change[]} */
      const changes = this.#expired(Date.parse(meta.date ?? ""));
      for (const [name, about] of Object.entries(described)) {
        changes.push(["collections", name, { ...about, feed: meta.feeds?.[name] }]);
      }
      if (meta.date) changes.push(["batchLimit", ONLY, meta.batch_limit]);
      return changes;
    });
    for (const [name, error] of refused) await this.#subscriptions.refuseCollection(name, error);
    for (const name of [...Object.keys(described), ...refused.keys()]) this.#asked.add(name);
    if (meta.date) this.takesPosts = Boolean(meta.subscription_limit);
  }

  /**
   * Return the changes that date what is kept for a time, and drop what is too old.
   * @param {number} now The server's time, since a device's own clock can jump.
   * @returns {Change[]}
   */
  #expired(now) {
    if (!now) return [];
    const inUse = this.#subscriptions.own();
    return /** @type {const} */ (["aliases", "rejected", "followed"]).flatMap((table) => {
      return [...this.#replica.table(table)].flatMap(([key, kept]) => {
        if (kept.at === undefined || inUse.includes(key))
          return [/** @type {Change} */ ([table, key, { ...kept, at: now }])];
        return kept.at < now - RETENTION_MS
          ? [/** @type {Change} */ ([table, key, undefined])]
          : [];
      });
    });
  }
}
