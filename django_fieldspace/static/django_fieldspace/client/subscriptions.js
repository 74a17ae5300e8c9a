// Which subscriptions a copy keeps. Tabs share a copy's cursor, so each follows the others' too.

import { dropped } from "./checkpoint.js";
import { FieldSpaceError, fromStored, invalid, toStored } from "./errors.js";
import { requireKnownOptions } from "./inputs.js";
import { collectionOf, keyFor } from "./keys.js";
import { realId } from "./outbox.js";
import { ONLY } from "./replica.js";
import { LOCAL_PATTERN, isObject, pick, same, uuid } from "./values.js";
import { Sleeper, onAbort, reasonOf, retryDelay } from "./waiting.js";

/** @import { Replica } from "./replica.js" */
/** @import { Change, Following, Progress } from "./types.js" */

/**
 * When a new subscription is loaded: before the next checkpoint, or beside the others' checkpoints.
 * The kinds load apart, so that a large catalogue does not hold up what a page has just asked for.
 * @typedef {"foreground" | "background" | "followed"} Kind
 */

/**
 * What a tab asks for.
 * @typedef {object} Tab
 * @property {string[]} collections Those that it knows, even with no subscription.
 * @property {Record<string, Kind>} keys
 * @property {string} [askedBy] A newer tab wants to know whether this one is still open.
 */

/** How long the other tabs have to say that they are still open. */
const TAB_REPLY_MS = 5000;
/** The server's limits, less room for a cursor and the names. */
const MOST_SUBSCRIPTIONS = 100;
const MOST_BYTES = 200_000;
const LOCAL_ID = new RegExp(LOCAL_PATTERN, "g");

/**
 * Return what the option `collections` asks for.
 * @param {unknown} given
 * @returns {Tab}
 */
export function parseCollections(given) {
  const pairs = Array.isArray(given) ? given.map((name) => [name, {}]) : [];
  if (isObject(given)) pairs.push(...Object.entries(given));
  if (!pairs.length || !pairs.every(([name]) => typeof name === "string" && /^[^,]+$/.test(name))) {
    throw invalid('connect() needs a list of collections, such as ["projects", "tasks"].');
  }
  /** @type {Tab["keys"]} */
  const keys = {};
  for (const [name, options] of pairs) {
    requireKnownOptions(`the collection ${name}`, options, ["params", "background", "onDemand"]);
    const { params, background, onDemand } = options;
    const key = keyFor(name, params);
    if (!onDemand) keys[key] = background ? "background" : "foreground";
    else if (params || background) {
      throw invalid(`${name} is loaded on demand, so it takes neither params nor background.`);
    }
  }
  return { collections: [...new Set(pairs.map(([name]) => name))], keys };
}

export class Subscriptions {
  /** @type {Set<{ key: string }>} What this tab follows, one for each call of `follow()`. */
  #follows = new Set();
  /** @type {Set<string>} The refused subscriptions that this tab is asking for again. */
  #retrying = new Set();
  #tab = uuid();
  #collections;
  #declared;
  #replica;
  #signal;
  #sleeper;

  /**
   * @param {Replica} replica
   * @param {Tab} declared
   * @param {AbortSignal} signal
   */
  constructor(replica, declared, signal) {
    this.#replica = replica;
    this.#collections = new Set(declared.collections);
    this.#declared = declared.keys;
    this.#signal = signal;
    this.#sleeper = new Sleeper(signal);
  }

  /** List the collections that this tab has named, and those followed in an earlier visit. */
  known() {
    const followed = Array.from(this.#replica.table("followed").keys(), collectionOf);
    return [...new Set([...this.#collections, ...followed])];
  }

  /** List the collections that the server should describe. */
  collections() {
    const named = this.#tabs().flatMap((tab) => tab.collections);
    return [...new Set([...this.known(), ...named, ...this.#edited()])].sort();
  }

  /** List this tab's own subscriptions. */
  own() {
    return Object.keys(this.#present().keys);
  }

  /** List the subscriptions that the next checkpoint is to cover: those stored, and still wanted. */
  active() {
    const wanted = this.#wanted();
    const named = this.#tabs().flatMap((tab) => tab.collections);
    // A collection that no tab names any more stays for as long as it has edits.
    const isNeeded = (/** @type {string} */ name) => {
      return !named.includes(name) && this.#edited().includes(name);
    };
    return this.#stored().filter((key) => wanted.has(key) || isNeeded(collectionOf(key)));
  }

  /**
   * List the subscriptions that have yet to be loaded.
   * @param {Kind} [kind] By default, of all kinds.
   */
  missing(kind) {
    const stored = this.#stored();
    const refused = this.#replica.table("refused");
    const due = [...this.#wanted()].filter(([key, own]) => {
      const isAllowed = !refused.has(key) || this.#retrying.has(key);
      return (!kind || kind === own) && !stored.includes(key) && isAllowed;
    });
    return due.map(([key]) => key).sort();
  }

  /** List the wanted subscriptions that the server has refused. */
  refused() {
    return [...this.#wanted().keys()].filter((key) => this.#replica.table("refused").has(key));
  }

  /** @returns {Progress | null} */
  progress() {
    const loads = [...this.#replica.table("progress").values()];
    const refused = this.#replica.table("refused");
    if (!loads.length && this.missing().every((key) => refused.has(key))) return null;
    const sum = (/** @type {keyof Progress} */ name) => loads.reduce((n, one) => n + one[name], 0);
    return { done: sum("done"), total: sum("total") };
  }

  /**
   * Count refused subscriptions as missing, until they are refused again.
   * @param {string[]} keys
   */
  retry(keys) {
    this.#retrying = new Set(keys);
  }

  /**
   * Stop following a subscription, and drop its rows.
   * @param {string} key
   * @param {FieldSpaceError} error
   */
  refuse(key, error) {
    this.#retrying.delete(key);
    return this.#replica.change(() => {
      if (same(this.#replica.table("refused").get(key), toStored(error))) return [];
      return [
        ["refused", key, toStored(error)],
        ["followed", key, undefined],
        ...dropped(this.#replica, key),
      ];
    });
  }

  /**
   * Refuse all subscriptions to a collection.
   * @param {string} collection
   * @param {FieldSpaceError} error
   */
  async refuseCollection(collection, error) {
    for (const key of new Set([...this.#wanted().keys(), ...this.#stored()])) {
      if (collectionOf(key) === collection) await this.refuse(key, error);
    }
  }

  /**
   * @param {string} collection
   * @param {unknown} params
   * @returns {Following}
   */
  follow(collection, params) {
    const follow = { key: keyFor(collection, params) };
    const held = new Set([follow.key, ...this.#tabs().flatMap((tab) => Object.keys(tab.keys))]);
    if (held.size > MOST_SUBSCRIPTIONS || bytesIn([...held].join("")) > MOST_BYTES) {
      throw invalid(
        `${collection} cannot be followed, since the limit is ${MOST_SUBSCRIPTIONS} ` +
          `subscriptions, with ${MOST_BYTES} bytes of filters. Release some.`,
      );
    }
    const isNew = !this.own().includes(follow.key);
    this.#collections.add(collection);
    this.#follows.add(follow);
    const saved = this.#keepTrying(() => {
      const isRefused = isNew && this.#replica.table("refused").has(follow.key);
      return isRefused ? [["refused", follow.key, undefined]] : this.#presence();
    });
    const ready = saved.then(() => this.#loaded(follow));
    ready.catch(() => {}); // It need not be awaited. A refusal is also an event.
    return { ready, release: () => this.#release(follow) };
  }

  /** Name this tab's subscriptions in the store, and remove the tabs that have gone. */
  async join() {
    const replica = this.#replica;
    await replica.change(() => [
      ...this.#otherTabs().map(
        ([id, tab]) => /** @type {Change} */ (["tabs", id, { ...tab, askedBy: this.#tab }]),
      ),
      ...this.#presence(),
      // The link may be left from a visit that is over. A tab that is still open reports it anew.
      ["link", ONLY, undefined],
    ]);
    replica.listen((tables) => {
      const matters = ["tabs", "followed", "refused", "aliases"].some((name) => tables.has(name));
      if (matters) this.#keepTrying(() => this.#presence());
    });
    const timer = setTimeout(() => {
      this.#keepTrying(() => {
        const silent = this.#otherTabs().filter(([, tab]) => tab.askedBy === this.#tab);
        return silent.map(([id]) => ["tabs", id, undefined]);
      });
    }, TAB_REPLY_MS);
    onAbort(this.#signal, () => clearTimeout(timer));
  }

  /** Take this tab off the list. If that fails, the next tab to open does it. */
  leave() {
    return this.#replica.change(() => [["tabs", this.#tab, undefined]]).catch(() => {});
  }

  /**
   * Wait until a subscription's rows are stored.
   * @param {{ key: string }} follow
   * @returns {Promise<void>}
   */
  #loaded(follow) {
    return new Promise((resolve, reject) => {
      const check = () => {
        const key = this.#keyOf(follow.key);
        const refusal = key && this.#replica.table("refused").get(key);
        if (!key || this.#stored().includes(key)) resolve();
        else if (refusal) reject(fromStored(refusal));
        else if (this.#signal.aborted) reject(reasonOf(this.#signal));
        else if (this.#follows.has(follow)) return;
        else reject(new FieldSpaceError("released", "It was released before its rows came."));
        for (const stop of listening) stop();
      };
      const listening = [this.#replica.listen(check), onAbort(this.#signal, check)];
      check();
    });
  }

  /** @param {{ key: string }} follow */
  #release(follow) {
    if (!this.#follows.delete(follow)) return;
    this.#keepTrying(() => this.#released(this.#withRealIds(follow.key)));
  }

  /**
   * Return the changes that end a subscription, unless something else still follows it.
   * @param {string} key
   * @returns {Change[]}
   */
  #released(key) {
    if (this.#followedHere().includes(key)) return [["tabs", this.#tab, this.#present()]];
    const others = this.#presence().filter(([table, one]) => table !== "followed" || one !== key);
    /** @type {Change[]} Another tab that follows it puts this back. */
    const changes = [["followed", key, undefined], ...others];
    if (this.#tabs().some((tab) => Object.hasOwn(tab.keys, key))) return changes;
    return [...changes, ["refused", key, undefined], ...dropped(this.#replica, key)];
  }

  /**
   * Return the changes that store what this tab asks for. What it follows outlasts the tab.
   * @returns {Change[]}
   */
  #presence() {
    const replica = this.#replica;
    if (this.#signal.aborted) return [];
    const present = this.#present();
    const followed = replica.table("followed");
    const replaced = [...followed.keys()].filter((key) => this.#withRealIds(key) !== key);
    const keys = [...replaced, ...Array.from(this.#follows, ({ key }) => key)];
    /** @type {Change[]} */
    const changes = replaced.map((key) => ["followed", key, undefined]);
    for (const key of new Set(keys.map((given) => this.#withRealIds(given)))) {
      const isKnown = followed.has(key) || replica.table("refused").has(key);
      if (!isKnown) changes.push(["followed", key, {}]);
    }
    const isPresent = same(replica.table("tabs").get(this.#tab), present);
    return isPresent ? changes : [...changes, ["tabs", this.#tab, present]];
  }

  /** @returns {Tab} */
  #present() {
    const followed = this.#followedHere().map((key) => [key, "followed"]);
    const keys = { ...Object.fromEntries(followed), ...this.#declared };
    return { collections: [...this.#collections], keys };
  }

  #followedHere() {
    return [...new Set([...this.#follows].flatMap(({ key }) => this.#keyOf(key) ?? []))];
  }

  /**
   * Return the key to ask the server for. While a record awaits its id, it has no children there.
   * @param {string} key
   */
  #keyOf(key) {
    const current = this.#withRealIds(key);
    return current.match(LOCAL_ID) ? undefined : current;
  }

  /** @param {string} key */
  #withRealIds(key) {
    return key.replace(LOCAL_ID, (id) => realId(this.#replica, id));
  }

  /** Return the kind of each wanted subscription. Those of earlier visits get the room that is left. */
  #wanted() {
    /** @type {Map<string, Kind>} */
    const wanted = new Map();
    for (const [key, kind] of this.#tabs().flatMap((tab) => Object.entries(tab.keys))) {
      const known = wanted.get(key);
      if (!known || known === "followed" || kind === "foreground") wanted.set(key, kind);
    }
    const followed = [...this.#replica.table("followed")];
    const dateOf = (/** @type {{ at?: number }} */ { at }) => at ?? Number.MAX_SAFE_INTEGER;
    followed.sort(([, left], [, right]) => dateOf(right) - dateOf(left));
    let room = MOST_BYTES - bytesIn([...wanted.keys()].join(""));
    for (const [stored] of followed) {
      if (wanted.size >= MOST_SUBSCRIPTIONS) break;
      const key = this.#keyOf(stored);
      if (!key || wanted.has(key)) continue;
      const bytes = bytesIn(key);
      if (bytes > room) continue;
      wanted.set(key, "followed");
      room -= bytes;
    }
    return wanted;
  }

  #stored() {
    return this.#replica.table("position").get(ONLY)?.names ?? [];
  }

  #edited() {
    const entries = [...this.#replica.table("outbox").values()];
    return entries.flatMap(({ writes }) => writes.map((write) => write.collection));
  }

  /** List what the tabs ask for. What a silent one followed is left to the table `followed`. */
  #tabs() {
    const others = this.#otherTabs().flatMap(([, tab]) => (tab.keys ? tab : []));
    return [this.#present(), ...others].map((tab) => {
      return tab.askedBy ? { ...tab, keys: pick(tab.keys, (_, kind) => kind !== "followed") } : tab;
    });
  }

  #otherTabs() {
    return [...this.#replica.table("tabs")].filter(([id]) => id !== this.#tab);
  }

  /**
   * Make a change, however often the store fails. The other tabs learn of it in no other way.
   * @param {() => Change[]} decide
   */
  async #keepTrying(decide) {
    for (let failures = 0; !this.#signal.aborted; failures += 1) {
      try {
        return await this.#replica.change(decide);
      } catch {
        await this.#sleeper.sleep(retryDelay(failures));
      }
    }
  }
}

/**
 * Return the most bytes that a text takes in UTF-8.
 * @param {string} text
 */
function bytesIn(text) {
  return text.replace(/[^ -~]/g, "...").length;
}
