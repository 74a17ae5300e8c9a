// Gives the bytes of records' files, and keeps them on the device for as long as their records.
//
// The cache follows the replica in saves of its own, so its failures never touch an edit.

import { isRefusal } from "./answers.js";
import { blobOf, isFile, sizeOf } from "./blobs.js";
import { download, explained, nameOf } from "./downloads.js";
import { noRecord } from "./draft.js";
import { FieldSpaceError, asError, invalid } from "./errors.js";
import {
  allCached,
  blobKey,
  changing,
  confirming,
  fileFor,
  find,
  isNeeded,
  leastUsed,
  roomFor,
  rowOf,
  totalOf,
} from "./file-index.js";
import { keyOf } from "./history.js";
import { filesIn } from "./inputs.js";
import { isSameUrl } from "./merge.js";
import { entriesOf, realId } from "./outbox.js";
import { throwIfAborted } from "./waiting.js";

/** @import { AnyFile } from "./blobs.js" */
/** @import { Cached, Wanted } from "./file-index.js" */
/** @import { Entry, Write } from "./outbox.js" */
/** @import { Context } from "./sync.js" */
/** @import { Change, Row } from "./types.js" */

const DEFAULT_LIMIT = 100_000_000;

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
    const kept = cached && isSameUrl(cached.url, wanted.url) && (await fileFor(replica, cached));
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
