// The index of the file cache: what it holds, what is still needed, and what goes first.

import { keyOf } from "./history.js";
import { isSameUrl } from "./merge.js";

/** @import { AnyFile } from "./blobs.js" */
/** @import { RecordRef } from "./history.js" */
/** @import { Replica } from "./replica.js" */
/** @import { Change } from "./types.js" */

/**
 * One version of a record's file.
 * @typedef {RecordRef & { field: string, url: string, stamp: number }} Wanted
 */

/**
 * What the table "files" says of the bytes in "blobs". It has a list of these for each record.
 * `used` is the replica's revision at the last use.
 * @typedef {Wanted & { size: number, used: number, etag?: string }} Cached
 */

/** @param {RecordRef & { field: string }} file */
export function blobKey(file) {
  return `${keyOf(file)}/${file.field}`;
}

/**
 * @param {Replica} replica
 * @returns {Cached[]}
 */
export function allCached(replica) {
  return [...replica.table("files").values()].flat();
}

/**
 * @param {Replica} replica
 * @param {RecordRef & { field: string }} file
 */
export function find(replica, file) {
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
export async function fileFor(replica, cached) {
  const stored = replica.table("blobs").get(blobKey(cached));
  return typeof stored === "function" ? stored().catch(() => undefined) : stored;
}

/**
 * @param {Replica} replica
 * @param {RecordRef} record
 */
export function rowOf(replica, { collection, id }) {
  return replica.table(`rows ${collection}`).get(id);
}

/**
 * Whether a file's record is on the device, and has not got another file since.
 * @param {Replica} replica
 * @param {Wanted} file
 */
export function isNeeded(replica, file) {
  const row = rowOf(replica, file);
  if (row) return (row.last_modified ?? 0) < file.stamp || isSameUrl(row[file.field], file.url);
  return [...replica.table("outbox").values()].some(({ writes }) => {
    return writes.some((write) => keyOf(write) === keyOf(file));
  });
}

/** @param {Cached[]} cached */
export function totalOf(cached) {
  return cached.reduce((sum, { size }) => sum + size, 0);
}

/**
 * List the files that have gone unused for longest, enough to free some bytes.
 * @param {Cached[]} cached
 * @param {number} bytes
 */
export function leastUsed(cached, bytes) {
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
export function roomFor(replica, error, changes) {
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
export function changing(replica, dropped, listed = []) {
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
export function confirming(replica, cached, wanted) {
  const now = find(replica, cached);
  return now?.stamp === cached.stamp ? changing(replica, [], [{ ...now, ...wanted }]) : [];
}
