// Which collections a copy follows, what the server says of them, and which it refuses.

import { refusedCollection } from "./answers.js";
import { asError, invalid, toStored } from "./errors.js";
import { ONLY } from "./replica.js";
import { isObject, same, uuid } from "./values.js";

/** @import { FieldSpaceError } from "./errors.js" */
/** @import { Http } from "./http.js" */
/** @import { Replica } from "./replica.js" */
/** @import { Change } from "./types.js" */

/**
 * What the server says of a collection.
 * @typedef {object} Description
 * @property {string} path Empty until the server has been asked.
 * @property {"uuid" | "client" | "server"} id
 * @property {string[]} files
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

/** How long the other tabs have to say that they are still open. */
const TAB_REPLY_MS = 5000;
/** How long rejected edits and local ids are remembered. */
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
    const path = `sync/collections?${new URLSearchParams({ collections: left.join(",") })}`;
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

/** The collections to follow. Tabs share a copy's cursor, so each follows the others' too. */
export class Collections {
  /** Whether the server has described them since this tab opened. */
  isDescribed = false;
  /** Whether that server takes subscriptions in a POST. */
  takesPosts = false;
  #tab = uuid();
  #http;
  #replica;
  #own;

  /**
   * @param {Http} http
   * @param {Replica} replica
   * @param {string[]} own
   */
  constructor(http, replica, own) {
    this.#http = http;
    this.#replica = replica;
    this.#own = own;
  }

  /** List the collections that an open tab names, or that have edits in the outbox. */
  wanted() {
    const named = [...this.#replica.table("tabs").values()].flatMap((tab) => tab.collections);
    const writes = [...this.#replica.table("outbox").values()].flatMap((entry) => entry.writes);
    return [...new Set([...this.#own, ...named, ...writes.map((one) => one.collection)])].sort();
  }

  /** List the wanted collections that the server has not refused. */
  followed() {
    return this.wanted().filter((name) => !this.#replica.table("refused").has(name));
  }

  /**
   * Ask the server again, and store what it says. It throws if the login has ended.
   * @param {string[]} names
   */
  async describe(names = this.wanted()) {
    const answer = await handshake(this.#http, names);
    await this.save(answer);
    return answer;
  }

  /** @param {Handshake} answer */
  async save({ described, refused, meta }) {
    const replica = this.#replica;
    await replica.change(() => {
      /** @type {Change[]} */
      const changes = this.#expired(Date.parse(meta.date ?? ""));
      for (const [name, about] of Object.entries(described)) {
        changes.push(["collections", name, { ...about, feed: meta.feeds?.[name] }]);
      }
      if (meta.date) changes.push(["batchLimit", ONLY, meta.batch_limit]);
      return changes;
    });
    for (const [name, error] of refused) await this.refuse(name, error);
    this.isDescribed = true;
    if (meta.date) this.takesPosts = Boolean(meta.subscription_limit);
  }

  /**
   * Stop following a collection. The next checkpoint removes its rows, together with its cursor.
   * @param {string} name
   * @param {FieldSpaceError} error
   */
  refuse(name, error) {
    return this.#replica.change(() => {
      const isKnown = same(this.#replica.table("refused").get(name), toStored(error));
      return isKnown ? [] : [["refused", name, toStored(error)]];
    });
  }

  /**
   * Name this tab's collections in the store, and remove the tabs that have gone.
   * @param {AbortSignal} signal
   */
  async join(signal) {
    const replica = this.#replica;
    const tabs = () => [...replica.table("tabs")].filter(([id]) => id !== this.#tab);
    /** @type {Change} */
    const present = ["tabs", this.#tab, { collections: this.#own }];
    const isPresent = () => same(replica.table("tabs").get(this.#tab), present[2]);
    await replica.change(() => [
      ...tabs().map(
        ([id, tab]) => /** @type {Change} */ (["tabs", id, { ...tab, askedBy: this.#tab }]),
      ),
      present,
      // The link may be left from a visit that is over. A tab that is still open reports it anew.
      ["link", ONLY, undefined],
    ]);
    replica.listen((tables) => {
      if (tables.has("tabs"))
        this.#tryChange(() => (isPresent() || signal.aborted ? [] : [present]));
    });
    const timer = setTimeout(() => {
      this.#tryChange(() => {
        const silent = tabs().filter(([, tab]) => tab.askedBy === this.#tab);
        return silent.map(([id]) => ["tabs", id, undefined]);
      });
    }, TAB_REPLY_MS);
    signal.addEventListener("abort", () => clearTimeout(timer));
  }

  leave() {
    return this.#tryChange(() => [["tabs", this.#tab, undefined]]);
  }

  /**
   * Make a change, and ignore a failure: the next tab to open makes up for it.
   * @param {() => Change[]} decide
   */
  #tryChange(decide) {
    return this.#replica.change(decide).catch(() => {});
  }

  /**
   * Return the changes that date new aliases and rejections, and drop those that are too old.
   * @param {number} now The server's time, since a device's own clock can jump.
   * @returns {Change[]}
   */
  #expired(now) {
    if (!now) return [];
    return /** @type {const} */ (["aliases", "rejected"]).flatMap((table) => {
      return [...this.#replica.table(table)].flatMap(([key, kept]) => {
        if (kept.at === undefined)
          return [/** @type {Change} */ ([table, key, { ...kept, at: now }])];
        return kept.at < now - RETENTION_MS
          ? [/** @type {Change} */ ([table, key, undefined])]
          : [];
      });
    });
  }
}
