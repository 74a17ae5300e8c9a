// An offline-first client for a django-fieldspace API. `types.d.ts` describes what it exports.

import { Database } from "./database.js";
import { FieldSpaceError, asError, invalid, isRefusal } from "./errors.js";
import { Http } from "./http.js";
import { indexedDBStore } from "./indexeddb.js";
import { memoryStore } from "./memory.js";
import { ONLY, Replica } from "./replica.js";

export { FieldSpaceError, indexedDBStore, memoryStore };

/** @import { Description } from "./replica.js" */
/** @import * as api from "./types.js" */

const OPTIONS = "url collections headers fetch store name onConflict stream pollSeconds".split(" ");
/** How long the server has to say who is logged in, before the last user's copy is opened. */
const GREETING_MS = 5000;
const ALIAS_LIFE_MS = 30 * 24 * 60 * 60 * 1000;

/** @type {typeof api.connect} */
export async function connect(options) {
  checkOptions(options);
  const closing = new AbortController();
  const { signal } = closing;
  const http = new Http(options, signal);
  const store = options.store ?? (globalThis.indexedDB ? indexedDBStore() : memoryStore());
  const name = `fieldspace ${http.base} ${options.name ?? ""}`;
  // It remembers who was here last. Each user's own data is on a shelf of its own.
  const lobby = await Replica.open(await store.open(name));
  /** @type {Replica | undefined} */
  let replica;
  let running = Promise.resolve();

  async function close(forget = false) {
    closing.abort(new FieldSpaceError("closed", "This database has been closed."));
    await running;
    await Promise.all([replica?.close(), lobby.close()]);
    if (!forget) return;
    await erase(store, `${name} ${http.caller}`);
    await erase(store, name);
  }

  try {
    const greeting = await greet(http, options, lobby);
    replica = await Replica.open(await store.open(`${name} ${http.caller}`));
    const descriptions = await recall(replica, options, greeting);
    const checkLogin = () => describe(http, options);
    const context = { options, http, replica, signal, checkLogin };
    const database = new Database(context, descriptions, close);
    await database.sync.load();
    watchLobby(lobby, database, http.caller);
    running = database.sync.run();
    return database;
  } catch (error) {
    await close();
    throw error;
  }
}

/**
 * @param {api.Store} store
 * @param {string} name
 */
async function erase(store, name) {
  const replica = await Replica.open(await store.open(name));
  await replica.erase();
  await replica.close();
}

/**
 * @param {Replica} lobby
 * @param {Database} database
 * @param {string} caller
 */
function watchLobby(lobby, database, caller) {
  lobby.listen(() => database.sync.reconnect());
  // Once someone else has logged in, a page that opens offline must not show this user's rows.
  database.on("status", (/** @type {api.Status} */ { connection }) => {
    if (connection !== "caller_changed") return;
    const isLast = () => lobby.table("caller").get(ONLY) === caller;
    lobby.change(() => (isLast() ? [["caller", ONLY, undefined]] : [])).catch(console.error);
  });
}

/** @param {api.Options} options */
function checkOptions(options) {
  const { url, collections, pollSeconds = 1 } = options ?? {};
  if (typeof url !== "string") throw invalid('connect() needs the url of the API, such as "/api".');
  if (!globalThis.location && !/^https?:\/\//i.test(url)) {
    throw invalid(
      `Outside a browser the url must begin with http:// or https://, unlike "${url}".`,
    );
  }
  if (!isUrl(url)) throw invalid(`"${url}" is not a URL.`);
  const isName = (/** @type {unknown} */ name) => typeof name === "string" && /^[^,]+$/.test(name);
  if (!Array.isArray(collections) || !collections.length || !collections.every(isName)) {
    throw invalid('connect() needs a list of collections, such as ["projects", "tasks"].');
  }
  if (!(pollSeconds > 0)) throw invalid("pollSeconds must be a number above 0.");
  for (const option of /** @type {const} */ (["fetch", "onConflict"])) {
    const isFit = ["function", "undefined"].includes(typeof options[option]);
    if (!isFit) throw invalid(`${option} must be a function.`);
  }
  if (options.store && !options.store.open) {
    throw invalid("A store must have open(), as the one that memoryStore() returns does.");
  }
  const unknown = Object.keys(options).find((option) => !OPTIONS.includes(option));
  if (unknown) throw invalid(`${unknown} is not an option. They are ${OPTIONS.join(", ")}.`);
}

/** @param {string} url */
function isUrl(url) {
  try {
    return Boolean(new URL(url, globalThis.location?.href));
  } catch {
    return false;
  }
}

/**
 * @param {Http} http
 * @param {api.Options} options
 * @param {number} [patience]
 */
function describe(http, options, patience) {
  const query = new URLSearchParams({ collections: options.collections.join(",") });
  return http.json({ path: `sync/collections?${query}`, patience });
}

/**
 * Find out who the user is: from the server, or else from the last visit.
 * @param {Http} http
 * @param {api.Options} options
 * @param {Replica} lobby
 * @returns {Promise<Record<string, Description> | FieldSpaceError>} An error if it is offline.
 */
async function greet(http, options, lobby) {
  const last = lobby.table("caller").get(ONLY);
  let greeting;
  try {
    greeting = await describe(http, options, last ? GREETING_MS : undefined);
  } catch (failure) {
    const error = asError(failure);
    const isLoggedOut = [401, 403].includes(error.status);
    if (isLoggedOut) await lobby.erase();
    if (!last || isLoggedOut || isRefusal(error)) throw error;
    http.caller = last;
    return error;
  }
  const { caller, body } = greeting;
  if (!caller) {
    throw invalid(
      "The server's Fieldspace-Caller header is hidden. Add it to CORS_EXPOSE_HEADERS.",
    );
  }
  http.caller = caller;
  if (caller !== last) await lobby.change(() => [["caller", ONLY, caller]]);
  return body.data;
}

/**
 * Store what the server said of the collections, or recall what it said last time.
 * @param {Replica} replica
 * @param {api.Options} options
 * @param {Record<string, Description> | FieldSpaceError} greeting
 */
async function recall(replica, options, greeting) {
  await replica.change(() => {
    // The link may be left from a visit that is over. A tab that is still open reports it anew.
    /** @type {api.Change[]} */
    const changes = [["link", ONLY, undefined]];
    if (greeting instanceof FieldSpaceError) return changes;
    for (const name of options.collections) changes.push(["collections", name, greeting[name]]);
    for (const [local, { at }] of replica.table("aliases")) {
      if (at < Date.now() - ALIAS_LIFE_MS) changes.push(["aliases", local, undefined]);
    }
    return changes;
  });
  /** @type {Map<string, Description>} */
  const descriptions = new Map();
  for (const name of options.collections) {
    const about = replica.table("collections").get(name);
    if (!about) throw greeting;
    descriptions.set(name, about);
  }
  return descriptions;
}
