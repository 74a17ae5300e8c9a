// The server's recent versions of the records that have edits in the outbox.
// They tell what an edit is sent against, and whether the outbox itself caused a change.

import { ONLY } from "./replica.js";
import { same } from "./values.js";
import { isAsNew } from "./view.js";

/** @import { Write } from "./outbox.js" */
/** @import { Replica } from "./replica.js" */
/** @import { Change, Row } from "./types.js" */

/**
 * @typedef {object} RecordVersion
 * @property {Row} [row] Absent if the record has gone, or its state is not known.
 * @property {string[]} [wrote] The fields that the outbox set in making it.
 */

/**
 * Stamps that one of the outbox's batches gave to a model's rows.
 * @typedef {{ feed: string, first: number, last: number }} Span
 */

/** @typedef {{ collection: string, id: string }} RecordRef */

/** Beyond these, a change that the outbox caused is taken for a conflict. */
const MOST_VERSIONS = 20;
const MOST_SPANS = 500;

/** @param {RecordRef} record */
export function keyOf({ collection, id }) {
  return `${collection}/${id}`;
}

/** A working copy of the history. Change it, and save its `changes()`. */
export class History {
  #replica;
  #versions;
  #spans;

  /** @param {Replica} replica */
  constructor(replica) {
    this.#replica = replica;
    this.#versions = new Map(replica.table("history"));
    this.#spans = replica.table("spans").get(ONLY);
  }

  /**
   * Return the newest version of a record that the server has shown, if one is known.
   * @param {RecordRef} record
   */
  newest(record) {
    return this.#of(record).at(-1)?.row;
  }

  /**
   * Note a version that a checkpoint brings. An answer may have brought a later one.
   * @param {RecordRef} record
   * @param {Row | undefined} row
   */
  noteSynced(record, row) {
    const newest = this.newest(record);
    const isOlder = row && newest && !isAsNew(row, newest);
    if (!isOlder && !same(row, newest)) this.noteCurrent(record, row);
  }

  /**
   * Note how a record stands now. After a failover, that can be older than what came before.
   * @param {RecordRef} record
   * @param {Row | undefined} row
   */
  noteCurrent(record, row) {
    this.#versions.set(keyOf(record), [...this.#of(record), { row }].slice(-MOST_VERSIONS));
  }

  /**
   * Note the version that the server answered an applied write with.
   * @param {Write} write
   */
  noteAnswer(write) {
    const { answer, action, data } = write;
    const isShown = answer && !answer.deleted && Number.isFinite(answer.last_modified);
    if (!isShown || action === "delete") return this.noteCurrent(write, undefined);
    this.noteSynced(write, answer);
    const versions = [...this.#of(write)];
    const index = versions.findIndex(({ row }) => isAsNew(row, answer));
    const { row, wrote = [] } = versions[index];
    const written = action === "call" ? [] : Object.keys(data);
    versions[index] = { row, wrote: [...wrote, ...written] };
    this.#versions.set(keyOf(write), versions);
  }

  /** @param {Span[]} spans */
  noteSpans(spans) {
    if (spans.length) this.#spans = [...(this.#spans ?? []), ...spans].slice(-MOST_SPANS);
  }

  /**
   * Whether a field has left the write's base only as a side effect of the outbox's other edits.
   * @param {Write} write
   * @param {string} field
   */
  isSideEffect(write, field) {
    const feed = this.#replica.table("collections").get(write.collection)?.feed;
    const spans = (this.#spans ?? []).filter((span) => span.feed === feed);
    const versions = this.#of(write);
    for (let index = versions.length - 1; index > 0; index -= 1) {
      const { row, wrote } = versions[index];
      const before = versions[index - 1].row;
      if (!row || !before) return false;
      if (same(row[field], before[field])) continue;
      const stamp = row.last_modified ?? 0;
      const isOwn = spans.some(({ first, last }) => first <= stamp && stamp <= last);
      if (!isOwn || wrote?.includes(field)) return false;
      if (same(before[field], write.base[field])) return true;
    }
    return false;
  }

  /**
   * Whether a record has been written since the server last showed one of its fields.
   * @param {RecordRef} record
   * @param {string} field
   */
  hasChangedSinceShowing(record, field) {
    const last = this.#of(record)
      .filter(({ row }) => row && field in row)
      .at(-1)?.row;
    return last !== undefined && last.last_modified !== this.newest(record)?.last_modified;
  }

  /**
   * @param {Write[]} writes All that are still in the outbox. What they do not need is dropped.
   * @returns {Change[]}
   */
  changes(writes) {
    const needed = new Set(writes.map(keyOf));
    /** @type {Change[]} */
    const changes = [];
    for (const [key, versions] of this.#versions) {
      const kept = needed.has(key) ? versions : undefined;
      if (kept !== this.#replica.table("history").get(key)) changes.push(["history", key, kept]);
    }
    const spans = writes.length ? this.#spans : undefined;
    if (spans !== this.#replica.table("spans").get(ONLY)) changes.push(["spans", ONLY, spans]);
    return changes;
  }

  /**
   * @param {RecordRef} record
   * @returns {RecordVersion[]}
   */
  #of(record) {
    const row = this.#replica.table(`rows ${record.collection}`).get(record.id);
    return this.#versions.get(keyOf(record)) ?? [{ row }];
  }
}
