// Edits on their way to the server, and what becomes of later ones when an earlier is answered.

import { toStored } from "./errors.js";
import { isOwnField, mapStrings, pick, same, uuid } from "./values.js";

/** @import { FieldSpaceError } from "./errors.js" */
/** @import { Description, Replica } from "./replica.js" */
/** @import { Change, Edit, Fields, Row } from "./types.js" */

/**
 * @typedef {object} Bookkeeping
 * @property {Description} about
 * @property {Fields} base What the edited fields held. For a deletion, the whole record.
 * @property {boolean} [mustBeNew] The id was chosen by hand, so another record may have it.
 * @property {Row} [theirs] The server's version that this is sent against.
 * @property {boolean} [guardFirst] Its transaction's earlier writes restamp its record.
 * @property {Row} [answer] The record or tombstone that the server answered with.
 * @typedef {Edit & Bookkeeping} Write
 */

/**
 * What is sent in one request.
 * @typedef {object} Entry
 * @property {string} id
 * @property {number} order
 * @property {string} key Its Idempotency-Key. Each change of the entry makes a new one.
 * @property {"queued" | "sealed" | "applied"} state A sealed entry may have reached the server, so
 *   it stays as it is until an answer comes. An applied one stays until a checkpoint shows it.
 * @property {Write[]} writes
 */

/** @param {Replica} replica */
export function entriesOf(replica) {
  return [...replica.table("outbox").values()].sort((left, right) => left.order - right.order);
}

/** @param {Replica} replica */
export function unsentOf(replica) {
  return entriesOf(replica).filter((entry) => entry.state !== "applied");
}

/**
 * @param {Edit} left
 * @param {Edit} right
 */
export function sameRecord(left, right) {
  return left.collection === right.collection && left.id === right.id;
}

/** @param {Write} write */
export function awaitsId(write) {
  return write.action === "create" && write.about.id === "server";
}

/**
 * @param {Replica} replica
 * @param {string} id
 */
export function realId(replica, id) {
  return replica.table("aliases").get(id)?.id ?? id;
}

/**
 * @param {Entry} entry
 * @param {Partial<Entry>} changes
 * @returns {Change}
 */
export function revise(entry, changes) {
  return ["outbox", entry.id, { ...entry, ...changes, key: uuid() }];
}

/**
 * Add an entry. Some of those that it was made on top of may have been answered meanwhile.
 * @param {Replica} replica
 * @param {Entry} entry
 * @param {Set<string>} beneath The ids of the entries that were unsent when it was made.
 * @returns {Change[]}
 */
export function enqueue(replica, entry, beneath) {
  const writes = mapStrings(entry.writes, (text) => realId(replica, text));
  for (const earlier of entriesOf(replica)) {
    if (beneath.has(earlier.id)) earlier.writes.forEach((write) => passOnAnswer(write, writes));
  }
  return [revise(entry, { order: replica.revision, writes })];
}

/**
 * @param {Replica} replica
 * @param {Entry} entry
 * @param {(Row | undefined)[]} answers One for each write, if the caller may still be told.
 * @returns {Change[]}
 */
export function accept(replica, entry, answers) {
  /** @type {Map<string, string>} */
  const ids = new Map();
  const writes = entry.writes.map((write, index) => {
    const answer = answers[index];
    if (answer && awaitsId(write)) ids.set(write.id, answer.id);
    return { ...write, id: ids.get(write.id) ?? write.id, answer };
  });
  const changes = reviseLater(replica, entry, (later) => {
    for (const write of ids.size ? later : []) {
      Object.assign(
        write,
        mapStrings(write, (text) => ids.get(text) ?? text),
      );
    }
    for (const write of writes) passOnAnswer(write, later);
  });
  for (const [local, id] of ids) changes.push(["aliases", local, { id, at: Date.now() }]);
  return [...changes, revise(entry, { state: "applied", writes })];
}

/**
 * Report writes as rejected. The caller removes them from `entry`.
 * @param {Replica} replica
 * @param {Entry} entry
 * @param {Write[]} writes
 * @param {FieldSpaceError} error
 * @returns {Change[]}
 */
export function reject(replica, entry, writes, error) {
  const changes = reviseLater(replica, entry, (later) => {
    for (const write of [...writes].reverse()) {
      if (write.action === "update") rebase(write, later, write.data, write.base);
    }
  });
  const edits = writes.map(({ action, collection, id, data }) => ({
    action,
    collection,
    id,
    data,
  }));
  return [...changes, ["rejections", uuid(), { writes: edits, error: toStored(error) }]];
}

/**
 * A later edit was made on what this one wrote, which the server may have trimmed or added to.
 * @param {Write} write
 * @param {Write[]} later
 */
function passOnAnswer(write, later) {
  if (!write.answer || write.answer.deleted) return;
  rebase(write, later, { ...write.theirs, ...write.data }, pick(write.answer, isOwnField));
}

/**
 * The next edit of each field expected it to hold `expected`, and will find `actual`.
 * @param {Write} write
 * @param {Write[]} later Changed in place.
 * @param {Fields} expected
 * @param {Fields} actual
 */
function rebase(write, later, expected, actual) {
  const followers = later.filter((other) => sameRecord(write, other));
  for (const [field, value] of Object.entries(actual)) {
    const next = followers.find((other) => other.action !== "update" || field in other.data);
    if (next && same(next.base[field], expected[field])) {
      next.base = { ...next.base, [field]: value };
    }
  }
}

/**
 * @param {Replica} replica
 * @param {Entry} entry
 * @param {(later: Write[]) => void} edit Changes copies of the later entries' writes in place.
 */
function reviseLater(replica, entry, edit) {
  const later = unsentOf(replica).filter((other) => other.order > entry.order);
  const copies = later.map((other) => other.writes.map((write) => ({ ...write })));
  edit(copies.flat());
  return later.flatMap((other, index) => {
    const writes = copies[index];
    return same(writes, other.writes) ? [] : [revise(other, { writes })];
  });
}
