// Finds the user's copy in the store. Each user has a shelf, and a user index says which.

import { connectionAfter, isRefusal } from "./answers.js";
import { handshake } from "./collections.js";
import { asError } from "./errors.js";
import { ONLY, Replica } from "./replica.js";
import { parseCollections } from "./subscriptions.js";
import { sha256 } from "./values.js";

/** @import { Handshake } from "./collections.js" */
/** @import { Http } from "./http.js" */
/** @import { Options, Store } from "./types.js" */

/** How long the server has to say who is logged in, before the last user's copy is opened. */
const HANDSHAKE_MS = 5000;
/** An integer or a UUID. */
const PRIMARY_KEY = /^(\d+|[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12})$/;

export class Copy {
  /** @type {Replica | undefined} */
  replica;
  /** @type {Replica | undefined} */
  userIndex;
  /** @type {Handshake | undefined} The server's answer, if it had to be asked. */
  answer;
  #shelf = "";
  #options;
  #http;
  #store;

  /**
   * @param {Options} options
   * @param {Http} http
   * @param {Store} store
   */
  constructor(options, http, store) {
    this.#options = options;
    this.#http = http;
    this.#store = store;
  }

  /** Open the copy, and tell `http` whose it is. */
  async open() {
    const { user } = this.#options;
    const userIndex = await Replica.open(this.#store, this.#indexName());
    this.userIndex = userIndex;
    if (user === undefined) await this.#openLoggedIn(userIndex);
    else await this.#openNamed(userIndex, String(user));
    const { caller } = this.#http;
    await userIndex.change(() => (lastIn(userIndex) === caller ? [] : [["caller", ONLY, caller]]));
    const replica = /** @type {Replica} */ (this.replica);
    // After an eviction the whole copy is stored again, and is found only if the index is too.
    replica.onEvicted = () => void userIndex.refresh().catch(() => {});
    return replica;
  }

  /** Stop opening this copy offline without `user`, because someone else has logged in. */
  forgetLast() {
    const { userIndex } = this;
    const isLast = () => userIndex && lastIn(userIndex) === this.#http.caller;
    return userIndex?.change(() => (isLast() ? [["caller", ONLY, undefined]] : []));
  }

  async close() {
    await Promise.all([this.replica?.close(), this.userIndex?.close()]);
  }

  /** Erase the copy, and the index's note of it. Call `close()` first. */
  async erase() {
    await this.#withShelf(this.#shelf, (replica) => replica.erase());
    await this.#withShelf(this.#indexName(), (index) => {
      const user = String(this.#options.user);
      return index.change(() => [
        ["caller", ONLY, undefined],
        ["users", user, undefined],
      ]);
    });
  }

  /**
   * Open the copy of whoever the server says is logged in, or else of the last user.
   * @param {Replica} userIndex
   */
  async #openLoggedIn(userIndex) {
    const prefix = this.#prefix(this.#options.name);
    try {
      await this.#askServer([prefix], lastIn(userIndex));
    } catch (failure) {
      const error = asError(failure);
      if (connectionAfter(error) === "unauthorized") await userIndex.erase();
      if (isRefusal(error) || !(await this.#openStored(prefix, lastIn(userIndex)))) throw error;
    }
  }

  /**
   * Open the copy of the user whom the application names. A stored one needs no server.
   * @param {Replica} userIndex
   * @param {string} user
   */
  async #openNamed(userIndex, user) {
    const known = userIndex.table("users").get(user);
    if (known && (await this.#openShelf(known.shelf, known.caller))) return;

    // It may have been made without `user`, or with the user's id as its name.
    const [prefix, named] = [this.#prefix(this.#options.name), this.#prefix(user)];
    const caller = await callerOf(user);
    const isFound =
      (await this.#openStored(prefix, caller)) ||
      (await this.#openStored(named, await this.#lastAt(named))) ||
      (await this.#openStored(named, caller));
    if (!isFound) {
      const last = caller && PRIMARY_KEY.test(user) ? undefined : await this.#lastAt(prefix);
      try {
        await this.#askServer([prefix, named], last);
      } catch (failure) {
        // Until the server can say, it opens what would have opened without `user`.
        const isAnothers = [...userIndex.table("users").values()].some(
          (one) => one.caller === last,
        );
        if (isRefusal(asError(failure)) || isAnothers) throw failure;
        if (await this.#openStored(prefix, last)) return;
        throw failure;
      }
    }
    const found = { shelf: this.#shelf, caller: this.#http.caller };
    await userIndex.change(() => [["users", user, found]]);
  }

  /**
   * Open the copy of whoever is logged in. A new one goes under the first prefix.
   * @param {string[]} prefixes
   * @param {string | undefined} last The caller whose copy will do if the server is slow.
   */
  async #askServer(prefixes, last) {
    const timeoutMs = last ? HANDSHAKE_MS : undefined;
    const { collections } = parseCollections(this.#options.collections);
    this.answer = await handshake(this.#http, collections, timeoutMs);
    const { caller } = this.answer;
    for (const prefix of prefixes) if (await this.#openStored(prefix, caller)) return;
    this.#shelf = `${prefixes[0]} ${caller}`;
    this.replica = await Replica.open(this.#store, this.#shelf);
    this.#http.caller = caller;
  }

  /**
   * @param {string} prefix
   * @param {string | undefined} caller
   */
  async #openStored(prefix, caller) {
    return caller !== undefined && this.#openShelf(`${prefix} ${caller}`, caller);
  }

  /**
   * Open a shelf if it holds a copy, and tell whether it does.
   * @param {string} shelf
   * @param {string} caller
   */
  async #openShelf(shelf, caller) {
    const replica = await Replica.open(this.#store, shelf);
    if (!isStored(replica)) {
      await replica.close();
      return false;
    }
    this.replica = replica;
    this.#shelf = shelf;
    this.#http.caller = caller;
    return true;
  }

  /** @param {string} prefix */
  #lastAt(prefix) {
    return this.#withShelf(prefix, lastIn);
  }

  /**
   * @template Result
   * @param {string} shelf
   * @param {(replica: Replica) => Result} use
   */
  async #withShelf(shelf, use) {
    const replica = await Replica.open(this.#store, shelf);
    try {
      return await use(replica);
    } finally {
      await replica.close();
    }
  }

  /** Return the user index's name. With `user` it has no URL in it, so that the API can move. */
  #indexName() {
    const { user, name } = this.#options;
    return user === undefined ? this.#prefix(name) : `fieldspace users ${name ?? ""}`;
  }

  /** @param {string | undefined} name */
  #prefix(name) {
    return `fieldspace ${this.#http.base} ${name ?? ""}`;
  }
}

/**
 * Whether a shelf has reached a checkpoint, and so can be shown.
 * @param {Replica} replica
 */
export function isStored(replica) {
  return replica.table("position").has(ONLY);
}

/** @param {Replica} userIndex */
function lastIn(userIndex) {
  return userIndex.table("caller").get(ONLY);
}

/**
 * Return the server's name for the user with this primary key, or undefined on plain HTTP.
 * @param {string} user
 */
async function callerOf(user) {
  const bytes = (await sha256(`caller ${user}`))?.slice(0, 8);
  if (!bytes) return undefined;
  return Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");
}
