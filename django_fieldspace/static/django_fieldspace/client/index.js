// An offline-first client for a django-fieldspace API. `types.d.ts` describes what it exports.

import { Collections } from "./collections.js";
import { Copy, isStored } from "./copies.js";
import { Database } from "./database.js";
import { FieldSpaceError, invalid } from "./errors.js";
import { Http } from "./http.js";
import { indexedDBStore } from "./indexeddb.js";
import { requireKnownOptions } from "./inputs.js";
import { collectionOf } from "./keys.js";
import { memoryStore } from "./memory.js";
import { Schema } from "./schema.js";
import { Subscriptions, parseCollections } from "./subscriptions.js";
import { isObject } from "./values.js";
import { openVersion } from "./versions.js";
import { abort } from "./waiting.js";

export { FieldSpaceError, indexedDBStore, memoryStore };

/** @import { Handshake } from "./collections.js" */
/** @import * as api from "./types.js" */

const OPTIONS = [
  ...["url", "collections", "user", "version", "migrate", "headers", "onConflict"],
  ...["name", "store", "fetch", "stream", "pollSeconds", "schema", "fileCacheBytes", "onProgress"],
];

/**
 * @param {api.Options} given
 * @returns {Promise<api.Database>}
 */
export async function connect(given) {
  checkOptions(given);
  const schema = new Schema(given.schema);
  const options = { ...given, onConflict: schema.guardOnConflict(given.onConflict) };
  const closing = new AbortController();
  const { signal } = closing;
  const http = new Http(options, signal);
  const store = options.store ?? (globalThis.indexedDB ? indexedDBStore() : memoryStore());
  const copy = new Copy(options, http, store);
  /** @type {Subscriptions | undefined} */
  let subscriptions;
  let running = Promise.resolve();

  async function close(
    forget = false,
    reason = new FieldSpaceError("closed", "This database has been closed."),
  ) {
    const isOpen = !signal.aborted;
    abort(closing, reason);
    await running;
    if (isOpen) await subscriptions?.leave();
    await copy.close();
    if (forget) await copy.erase();
  }

  try {
    const replica = await copy.open();
    const { answer } = copy;
    if (answer && !isStored(replica)) requireKnownCollections(answer);
    await openVersion(replica, options);
    subscriptions = new Subscriptions(replica, parseCollections(options.collections), signal);
    await subscriptions.join();
    const collections = new Collections(http, replica, subscriptions);
    if (answer) await collections.save(answer);
    const context = { options, schema, http, replica, collections, subscriptions, signal };
    const database = new Database(context, close);
    if (!isStored(replica)) {
      await database.sync.load();
    } else if (answer && options.user === undefined && hasNew(subscriptions, answer)) {
      await database.sync.load().catch(() => {}); // They fill later.
    }
    copy.userIndex?.listen(() => database.sync.reconnect());
    database.on("status", (/** @type {api.Status} */ { connection }) => {
      if (connection === "caller_changed") copy.forgetLast()?.catch(console.error);
    });
    running = database.sync.run();
    return database;
  } catch (error) {
    await close();
    throw error;
  }
}

/**
 * On a first visit, a name that the server does not know is a mistake in the application.
 * @param {Handshake} answer
 */
function requireKnownCollections({ refused }) {
  for (const error of refused.values()) if (error.status === 400) throw error;
}

/**
 * Whether the server offers something that the copy should have by now, and does not.
 * @param {Subscriptions} subscriptions
 * @param {Handshake} answer
 */
function hasNew(subscriptions, { described }) {
  const absent = [...subscriptions.missing("foreground"), ...subscriptions.refused()];
  return absent.some((key) => Object.hasOwn(described, collectionOf(key)));
}

/** @param {api.Options} options */
function checkOptions(options) {
  const { url, collections, pollSeconds = 1, fileCacheBytes = 0 } = options ?? {};
  if (typeof url !== "string") throw invalid('connect() needs the url of the API, such as "/api".');
  parseCollections(collections);
  if (!(fileCacheBytes >= 0)) throw invalid("fileCacheBytes must be a number of bytes, or 0.");
  if (!(pollSeconds > 0)) throw invalid("pollSeconds must be a number above 0.");
  for (const option of /** @type {const} */ (["fetch", "onConflict", "onProgress"])) {
    const isFit = ["function", "undefined"].includes(typeof options[option]);
    if (!isFit) throw invalid(`${option} must be a function.`);
  }
  if (options.store && !options.store.open) {
    throw invalid("A store must have open(), as the one that memoryStore() returns does.");
  }
  const { user } = options;
  if (user !== undefined && !(user && typeof user === "string") && !Number.isSafeInteger(user)) {
    throw invalid('user must be the id of the user who is logged in, such as "7".');
  }
  checkVersions(options);
  requireKnownOptions("connect()", options, OPTIONS);
}

/** @param {api.Options} options */
function checkVersions({ version = 1, migrate = {} }) {
  if (!Number.isSafeInteger(version) || version < 1) {
    throw invalid("version must be a whole number, from 1 up.");
  }
  if (!isObject(migrate)) throw invalid("migrate must be an object, such as { 2: step }.");
  for (const [number, step] of Object.entries(migrate)) {
    if (!/^[1-9]\d*$/.test(number) || number === "1" || Number(number) > version) {
      throw invalid(
        `migrate has a step to ${number}. Steps lead from 1 up to version, here ${version}.`,
      );
    }
    if (typeof step !== "function") throw invalid(`migrate[${number}] must be a function.`);
  }
}
