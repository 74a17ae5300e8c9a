// Gives the bytes of records' files, and keeps them on the device for as long as their records.
//
// The cache follows the replica in saves of its own, so its failures never touch an edit.

import { CALLER, isRefusal } from "./answers.js";
import { blobOf, fileIn, isFile, sizeOf } from "./blobs.js";
import { noRecord } from "./draft.js";
import { FieldSpaceError, asError, invalid } from "./errors.js";
import { keyOf } from "./history.js";
import { filesIn } from "./inputs.js";
import { isSameUrl } from "./merge.js";
import { entriesOf, realId } from "./outbox.js";
import { recordPath } from "./requests.js";
import { throwIfAborted } from "./waiting.js";

/** @import { AnyFile } from "./blobs.js" */
/** @import { RecordRef } from "./history.js" */
/** @import { Entry, Write } from "./outbox.js" */
/** @import { Replica } from "./replica.js" */
/** @import { Context } from "./sync.js" */
/** @import { Change, Row } from "./types.js" */

/**
 * One version of a record's file.
 * @typedef {RecordRef & { field: string, url: string, stamp: number }} Wanted
 */

/**
 * What the table "files" says of the bytes in "blobs". It has a list of these for each record.
 * `used` is the replica's revision at the last use.
 * @typedef {Wanted & { size: number, used: number, etag?: string }} Cached
 */

const DEFAULT_LIMIT = 100_000_000;
/** How long a cached file waits for the server to say whether it is still the record's. */
const RECHECK_MS = 3000;
const LONGEST_DOWNLOAD_MS = 3_600_000;

export class FileCache {
  /** @type {Map<string, Promise<AnyFile>>} */
  #loading = new Map();
  /** @type {Set<string>} The records with files here that only the outbox keeps on the device. */
  #unsynced = new Set();
  /** @type {Set<string>} The files that have been used since that was last saved. */
  #used = new Set();
  /** @type {Promise<unknown>} Ends when the uploads that have been accepted so far are cached. */
  #adopting = Promise.resolve();
  #context;
  #view;

  /**
   * @param {Context} context
   * @param {(name: string) => { get(id: string): Row | undefined }} view
   */
  constructor(context, view) {
    this.#context = context;
    this.#view = view;
    context.replica.listen((_, changes) => this.#follow(changes));
    context.replica.makeRoom = (error, changes) => roomFor(context.replica, error, changes);
    this.#follow(undefined);
  }

  /**
   * @param {string} collection
   * @param {string | number} given
   * @param {string} field
   * @returns {Promise<Blob>}
   */
  async get(collection, given, field) {
    const { replica, signal } = this.#context;
    throwIfAborted(signal);
    const row = this.#view(collection).get(realId(replica, String(given)));
    if (!row) throw noRecord(collection, given);
    const url = row[field];
    if (isFile(url)) return blobOf(url);
    this.#requireField(collection, row, field);
    if (!url) {
      const message = `The record of ${collection} with the id ${given} has no file in ${field}.`;
      throw new FieldSpaceError("no_file", message);
    }
    const wanted = { collection, id: row.id, field, url, stamp: row.last_modified ?? 0 };
    const key = `${blobKey(wanted)} ${wanted.stamp} ${url}`;
    if (!this.#loading.has(key)) {
      const loading = this.#load(wanted).finally(() => this.#loading.delete(key));
      this.#loading.set(key, loading);
    }
    return blobOf(await /** @type {Promise<AnyFile>} */ (this.#loading.get(key)));
  }

  /**
   * Refuse what is no file field. A description from an earlier visit may lack a new one.
   * @param {string} collection
   * @param {Row} row
   * @param {string} field
   */
  #requireField(collection, row, field) {
    const { replica, collections } = this.#context;
    const about = replica.table("collections").get(collection);
    const known = [...new Set([...(about?.files ?? []), ...(about?.downloads ?? [])])];
    const mayBeNew = !(about && collections.areDescribed) && Object.hasOwn(row, field);
    if (known.includes(field) || mayBeNew) return;
    const others = known.join(", ") || "none";
    throw invalid(`${field} is not a file field of ${collection}. It has ${others}.`);
  }

  /**
   * Return a file from the cache, or else from the server.
   * @param {Wanted} wanted
   * @returns {Promise<AnyFile>}
   */
  async #load(wanted) {
    const { replica, signal } = this.#context;
    await this.#adopting;
    const cached = find(replica, wanted);
    const kept = cached && isSameUrl(cached.url, wanted.url) && (await bytesOf(replica, cached));
    if (kept && cached.stamp >= wanted.stamp) return this.#use(cached, kept);
    let downloaded;
    try {
      // The record has changed, and a storage that overwrites gives a new file the old URL.
      downloaded = await download(this.#context, wanted, kept ? cached : undefined);
    } catch (failure) {
      throwIfAborted(signal);
      const error = asError(failure);
      const isWithdrawn = isRefusal(error) && [403, 404].includes(error.status);
      if (!kept || isWithdrawn) throw explained(error, wanted);
      if (error.status === 304) this.#tryChange(() => confirming(replica, cached, wanted));
      return this.#use(cached, kept);
    }
    const { file, etag } = downloaded;
    await this.#keep(wanted, file, etag);
    return file;
  }

  /**
   * Note that a cached file has been used, and return it. A page of them makes few saves.
   * @param {Cached} cached
   * @param {AnyFile} file
   */
  #use(cached, file) {
    const { replica } = this.#context;
    this.#used.add(blobKey(cached));
    this.#tryChange(() => {
      if (!this.#used.size) return [];
      const used = allCached(replica).filter((one) => this.#used.has(blobKey(one)));
      this.#used.clear();
      const touched = used.map((one) => ({ ...one, used: replica.revision }));
      return changing(replica, [], touched);
    });
    return file;
  }

  /**
   * Cache a file in the place of its field's last one. If it cannot be, the error carries it.
   * @param {Wanted} wanted
   * @param {AnyFile} file
   * @param {string} [etag]
   */
  async #keep(wanted, file, etag) {
    const { replica, options, signal } = this.#context;
    const { fileCacheBytes: limit = DEFAULT_LIMIT } = options;
    const size = sizeOf(file);
    const fail = async (/** @type {string} */ cause) => {
      await this.#drop(wanted);
      const message = `${nameOf(wanted)} cannot be kept on this device: ${cause}`;
      return new FieldSpaceError("cache_full", message, 0, { file: await blobOf(file) });
    };
    if (size > limit) throw await fail(`it has ${size} bytes, and fileCacheBytes is ${limit}.`);
    /** @type {(room: number) => Change[]} */
    const adding = (room) => {
      const isSuperseded = (find(replica, wanted)?.stamp ?? -1) > wanted.stamp;
      if (isSuperseded || signal.aborted || !isNeeded(replica, wanted)) return [];
      const others = allCached(replica).filter((one) => blobKey(one) !== blobKey(wanted));
      const added = { ...wanted, size, etag, used: replica.revision };
      const evicted = leastUsed(others, totalOf(others) + size - room);
      return [...changing(replica, evicted, [added]), ["blobs", blobKey(wanted), file]];
    };
    try {
      // If the store is full before the cache is, the file takes the place of others.
      await replica
        .change(() => adding(limit))
        .catch(() => replica.change(() => adding(Math.min(limit, totalOf(allCached(replica))))));
    } catch (error) {
      throwIfAborted(signal);
      throw await fail(asError(error).message);
    }
  }

  /**
   * Drop a field's file, unless it is from this version of its record or a later one.
   * @param {Omit<Wanted, "url">} wanted
   */
  #drop(wanted) {
    const { replica } = this.#context;
    return this.#tryChange(() => {
      const cached = find(replica, wanted);
      return cached && cached.stamp < wanted.stamp ? changing(replica, [cached]) : [];
    });
  }

  /**
   * Cache the uploads that have been accepted, and drop the files that are needed no longer.
   * @param {Change[] | undefined} changes Undefined if anything may have changed.
   */
  #follow(changes) {
    const { replica } = this.#context;
    const index = replica.table("files");
    /** @type {Entry[]} */
    const entries = changes ? [] : entriesOf(replica);
    const affected = new Set(changes ? [] : index.keys());
    for (const [table, key, value] of changes ?? []) {
      if (table === "outbox") this.#unsynced.forEach((record) => affected.add(record));
      if (table === "outbox" && value) entries.push(/** @type {Entry} */ (value));
      if (table === "files") affected.add(key);
      if (!index.size || !table.startsWith("rows ")) continue;
      const record = keyOf({ collection: table.slice("rows ".length), id: key });
      if (index.has(record)) affected.add(record);
    }
    for (const { state, writes } of entries) {
      if (state === "applied") writes.forEach((write) => this.#adopt(write));
    }
    if (affected.size) this.#tryChange(() => this.#sweep(affected));
  }

  /** @param {Write} write One that has been applied. */
  #adopt({ collection, id, data, answer }) {
    for (const [field, file] of filesIn(data)) {
      const url = answer?.[field];
      const wanted = { collection, id, field, url, stamp: answer?.last_modified ?? Infinity };
      if ((find(this.#context.replica, wanted)?.stamp ?? -1) >= wanted.stamp) continue;
      // Without the answer its URL is unknown. It is downloaded when it is asked for.
      const saving = typeof url === "string" ? this.#keep(wanted, file) : this.#drop(wanted);
      this.#adopting = Promise.allSettled([this.#adopting, saving]).then(() => {});
    }
  }

  /**
   * Return the changes that drop these records' files, where a record or its file has gone.
   * @param {Set<string>} records
   */
  #sweep(records) {
    const { replica } = this.#context;
    records.forEach((record) => this.#unsynced.delete(record));
    /** @type {Cached[]} */
    const cached = [...records].flatMap((record) => replica.table("files").get(record) ?? []);
    const unneeded = cached.filter((one) => !isNeeded(replica, one));
    for (const one of cached) {
      if (!rowOf(replica, one) && !unneeded.includes(one)) this.#unsynced.add(keyOf(one));
    }
    return changing(replica, unneeded);
  }

  /**
   * Make a change, and ignore a failure: the cache is swept again at the next start.
   * @param {() => Change[]} decide
   */
  #tryChange(decide) {
    const { replica, signal } = this.#context;
    return replica.change(() => (signal.aborted ? [] : decide())).catch(() => {});
  }
}

// The index

/** @param {RecordRef & { field: string }} file */
function blobKey(file) {
  return `${keyOf(file)}/${file.field}`;
}

/**
 * @param {Replica} replica
 * @returns {Cached[]}
 */
function allCached(replica) {
  return [...replica.table("files").values()].flat();
}

/**
 * @param {Replica} replica
 * @param {RecordRef & { field: string }} file
 */
function find(replica, file) {
  /** @type {Cached[]} */
  const cached = replica.table("files").get(keyOf(file)) ?? [];
  return cached.find(({ field }) => field === file.field);
}

/**
 * Return a cached file, or undefined if the store has lost it.
 * @param {Replica} replica
 * @param {Cached} cached
 * @returns {Promise<AnyFile | undefined>}
 */
async function bytesOf(replica, cached) {
  const stored = replica.table("blobs").get(blobKey(cached));
  return typeof stored === "function" ? stored().catch(() => undefined) : stored;
}

/**
 * @param {Replica} replica
 * @param {RecordRef} record
 */
function rowOf(replica, { collection, id }) {
  return replica.table(`rows ${collection}`).get(id);
}

/**
 * Whether a file's record is on the device, and has not got another file since.
 * @param {Replica} replica
 * @param {Wanted} file
 */
function isNeeded(replica, file) {
  const row = rowOf(replica, file);
  if (row) return (row.last_modified ?? 0) < file.stamp || isSameUrl(row[file.field], file.url);
  return [...replica.table("outbox").values()].some(({ writes }) => {
    return writes.some((write) => keyOf(write) === keyOf(file));
  });
}

/** @param {Cached[]} cached */
function totalOf(cached) {
  return cached.reduce((sum, { size }) => sum + size, 0);
}

/**
 * List the files that have gone unused for longest, enough to free some bytes.
 * @param {Cached[]} cached
 * @param {number} bytes
 */
function leastUsed(cached, bytes) {
  const evicted = [];
  let freed = 0;
  for (const one of [...cached].sort((left, right) => left.used - right.used)) {
    if (freed >= bytes) break;
    evicted.push(one);
    freed += one.size;
  }
  return evicted;
}

/**
 * Return the changes that give half of the cache up, if a save of something else found no room.
 * @param {Replica} replica
 * @param {unknown} error
 * @param {Change[]} changes
 */
function roomFor(replica, error, changes) {
  const isFull = /quota|full/i.test(String(error));
  if (!isFull || changes.some(([table]) => table === "files")) return [];
  const cached = allCached(replica);
  return changing(replica, leastUsed(cached, Math.max(totalOf(cached) / 2, 1)));
}

/**
 * Return the changes that drop files with their bytes, and put others in the index.
 * @param {Replica} replica
 * @param {Cached[]} dropped
 * @param {Cached[]} listed
 * @returns {Change[]}
 */
function changing(replica, dropped, listed = []) {
  /** @type {Map<string, Cached[]>} */
  const records = new Map();
  for (const one of [...dropped, ...listed]) {
    /** @type {Cached[]} */
    const before = records.get(keyOf(one)) ?? replica.table("files").get(keyOf(one)) ?? [];
    const others = before.filter(({ field }) => field !== one.field);
    records.set(keyOf(one), others);
  }
  for (const one of listed) records.get(keyOf(one))?.push(one);
  /** @type {Change[]} */
  const removals = dropped.map((one) => ["blobs", blobKey(one), undefined]);
  /** @type {Change[]} */
  const index = Array.from(records, ([key, all]) => ["files", key, all.length ? all : undefined]);
  return [...removals, ...index];
}

/**
 * Return the changes which note that a cached file is still that of a later version.
 * @param {Replica} replica
 * @param {Cached} cached
 * @param {Wanted} wanted
 */
function confirming(replica, cached, wanted) {
  const now = find(replica, cached);
  return now?.stamp === cached.stamp ? changing(replica, [], [{ ...now, ...wanted }]) : [];
}

// The server

/**
 * Fetch a file from the API. If it is the cached one, this may throw with the status 304.
 * @param {Context} context
 * @param {Wanted} wanted
 * @param {Cached | undefined} cached
 */
function download({ http }, { collection, id, field }, cached) {
  const path = `${recordPath(collection, id)}/files/${encodeURIComponent(field)}`;
  const headers = { Accept: "*/*", ...(cached?.etag && { "If-None-Match": cached.etag }) };
  const call = { path, headers, timeoutMs: cached && RECHECK_MS };
  return http.request(call, async (response, setTimeLimit) => {
    if (!isFromApi(response)) {
      const message = `${path} was answered with no attachment, and so not by the API.`;
      throw new FieldSpaceError("unreachable", message, response.status);
    }
    setTimeLimit(LONGEST_DOWNLOAD_MS);
    return { file: await fileIn(response), etag: response.headers.get("ETag") ?? undefined };
  });
}

/**
 * Whether a download is the API's, and not a portal's page. CORS may hide all but the first header.
 * @param {Response} response
 */
function isFromApi({ headers, redirected }) {
  if (headers.has(CALLER)) return true;
  return !redirected && /^attachment\b/i.test(headers.get("Content-Disposition") ?? "");
}

/**
 * Return the error for a file that is neither cached nor to be had.
 * @param {FieldSpaceError} error
 * @param {Wanted} wanted
 */
function explained({ code, message, status, details }, wanted) {
  const isOffline = code === "unreachable";
  const problem = isOffline ? "is not on this device, and cannot be fetched" : "was not given";
  const text = `${nameOf(wanted)} ${problem}. ${message}`;
  return new FieldSpaceError(isOffline ? "not_cached" : code, text, status, details);
}

/** @param {Wanted} wanted */
function nameOf({ collection, id, field }) {
  return `The ${field} of ${collection}/${id}`;
}
