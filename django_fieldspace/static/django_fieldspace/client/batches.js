// Chooses the entries for the next request, settles their conflicts, and seals them under one key.

import { routeOf, unknownAction } from "./calls.js";
import { asError } from "./errors.js";
import { History } from "./history.js";
import { hasFiles, requireReadableFiles } from "./inputs.js";
import { conflictError, merge, unchangedIn } from "./merge.js";
import {
  Outbox,
  awaitsId,
  changesOf,
  entriesOf,
  refersTo,
  sameRecord,
  unsentOf,
} from "./outbox.js";
import { ONLY } from "./replica.js";
import { bytesOf } from "./requests.js";
import { pick, same, uuid } from "./values.js";

/** @import { FieldSpaceError } from "./errors.js" */
/** @import { Entry, Write } from "./outbox.js" */
/** @import { Replica } from "./replica.js" */
/** @import { Context } from "./sync.js" */
/** @import { Fields, Row } from "./types.js" */

/**
 * An entry whose writes have been merged with the server's records.
 * @typedef {object} MergedEntry
 * @property {Entry} entry
 * @property {Write[]} writes
 * @property {FieldSpaceError} [error] Why it is rejected.
 * @property {string[]} [lost] The fields that are rejected, if the others can still go.
 */

/** A stamp that no record has. A write against it is answered with the record, or with a 404. */
const UNKNOWN_STAMP = 1;

/**
 * List the entries that can be sent now: not those that are held, or wait behind one that is.
 * Those behind a call whose result is not known wait for the checkpoint that shows it.
 * @param {Replica} replica
 * @param {(entry: Entry) => boolean} isDue Whether it is time to try a held one again.
 */
export function readyOf(replica, isDue) {
  const applied = entriesOf(replica).filter(({ state }) => state === "applied");
  const stuck = applied.flatMap(({ writes }) => writes.filter((one) => isCall(one) && !one.answer));
  return unsentOf(replica).filter((entry) => {
    const isStuck = (entry.error && !isDue(entry)) || refersTo(entry.writes, stuck);
    if (isStuck) stuck.push(...entry.writes);
    return !isStuck;
  });
}

/**
 * Seal the first of the entries, and as many of the next as can go with it.
 * @param {Context} context
 * @param {Entry[]} ready
 * @param {number} mostBytes
 * @returns {Promise<string>} The key. No entry has it if one was rejected, or has changed.
 */
export async function seal(context, ready, mostBytes) {
  const { replica } = context;
  const merger = new Merger(context);
  /** @type {MergedEntry[]} */
  const batch = [];
  let budget = { requests: batchLimit(replica), bytes: mostBytes };
  for (const entry of ready) {
    budget = {
      requests: budget.requests - mostRequestsOf(entry),
      bytes: budget.bytes - bytesOf([entry]),
    };
    const goesAlone = merger.goesAlone(entry);
    const isFull = budget.requests < 0 || budget.bytes < 0;
    if (batch.length && (goesAlone || isFull || merger.needsAnswer(entry))) break;
    const merged = await merger.mergeEntry(entry);
    batch.push(merged);
    if (goesAlone || merged.error) break;
  }
  const key = uuid();
  await Outbox.change(replica, (outbox) => save(outbox, batch, key));
  return key;
}

/** @param {Replica} replica */
function batchLimit(replica) {
  return replica.table("batchLimit").get(ONLY) ?? 1;
}

/**
 * Count an entry's writes, and the guard that each call may have.
 * @param {Entry} entry
 */
function mostRequestsOf({ writes }) {
  return writes.length + writes.filter(isCall).length;
}

/**
 * Return the values that writes of one record will leave. An optimistic value is only a guess, so it
 * does not count where it would cover someone else's change.
 * @param {Write[]} writes
 * @param {Row | undefined} stored
 */
function writtenBy(writes, stored) {
  /** @type {Fields} */
  const written = {};
  for (const write of writes) {
    const before = { ...stored, ...written };
    const counts = (/** @type {string} */ field) => same(before[field], write.base[field]);
    Object.assign(written, isCall(write) ? pick(changesOf(write), counts) : write.data);
  }
  return written;
}

/** @param {Write} write */
function unknownVersion({ id }) {
  return { id, last_modified: UNKNOWN_STAMP };
}

/** @param {Write} write */
function isCall(write) {
  return write.action === "call";
}

/**
 * @param {Outbox} outbox
 * @param {MergedEntry[]} batch
 * @param {string} key
 */
function save(outbox, batch, key) {
  const isWhole = batch.every((merged) => !merged.error);
  for (const { entry: asRead, writes, error, lost } of batch) {
    const entry = outbox.find(asRead.id);
    if (entry?.key !== asRead.key) return; // Another tab, or the application, has changed it.
    if (error && !lost) return outbox.reject(entry, error);
    if (error && lost) outbox.rejectFields(entry, lost, error);
    entry.writes = writes.map((write) => ({ ...write }));
    if (isWhole) Object.assign(entry, { state: "sealed", key });
    else outbox.unseal(entry); // What onConflict decided is kept, so that it is asked once.
  }
}

/** Merges each entry with the records, as the batch's earlier entries will leave them. */
class Merger {
  /** @type {Write[]} */
  earlier = [];
  #hasDescribed = false;
  #context;
  #history;

  /** @param {Context} context */
  constructor(context) {
    this.#context = context;
    this.#history = new History(context.replica);
  }

  /**
   * Whether an entry needs a batch of its own.
   * @param {Entry} entry
   */
  goesAlone(entry) {
    if (entry.state !== "queued" || entry.error || entry.writes.some(hasFiles)) return true;
    return entry.writes.some((write, index) => {
      const before = [...this.earlier, ...entry.writes.slice(0, index)];
      if (write.action === "create" || before.some((one) => sameRecord(one, write))) return false;
      return write.guardFirst || !this.#history.newest(write);
    });
  }

  /**
   * Whether an entry needs an id that the batch makes, or must be merged with an action's result.
   * @param {Entry} entry
   */
  needsAnswer({ writes }) {
    const calls = this.earlier.filter(isCall);
    const edits = writes.filter((write) => !isCall(write));
    const followsCall = edits.some((edit) => calls.some((call) => sameRecord(call, edit)));
    return followsCall || refersTo(writes, this.earlier.filter(awaitsId));
  }

  /**
   * @param {Entry} entry
   * @returns {Promise<MergedEntry>}
   */
  async mergeEntry(entry) {
    try {
      await requireReadableFiles(entry.writes);
    } catch (error) {
      return { entry, writes: [], error: asError(error) };
    }
    const writes = [];
    const hasRoom = mostRequestsOf(entry) <= batchLimit(this.#context.replica);
    for (const write of entry.writes) {
      if (isCall(write)) {
        const { collection, name = "" } = write;
        const about = await this.#describedWith(write);
        const route = routeOf(about, name);
        if (!route) return { entry, writes: [], error: unknownAction(collection, about, name) };
        const call = { ...write, route, ...this.#guardOfCall(write, hasRoom) };
        writes.push(call);
        this.earlier.push(call);
        continue;
      }
      const { merged, lost, theirs } = await this.#mergeWrite(write);
      if (lost.length) {
        const error = conflictError(write, theirs, lost);
        const isWhollyLost = entry.writes.length > 1 || !Object.keys(merged.data).length;
        return { entry, writes: [merged], error, lost: isWhollyLost ? undefined : lost };
      }
      writes.push(merged);
      this.earlier.push(merged);
    }
    return { entry, writes };
  }

  /**
   * Return the description of a call's collection. If that lacks its action, ask the server again.
   * @param {Write} write
   */
  async #describedWith({ collection, name = "", about }) {
    const stored = () => this.#context.replica.table("collections").get(collection) ?? about;
    if (!routeOf(stored(), name)) await this.#describeOnce();
    return stored();
  }

  async #describeOnce() {
    if (!this.#hasDescribed) await this.#context.collections.describe();
    this.#hasDescribed = true;
  }

  /**
   * Return what a call is sent against. A call meets no conflict, but only if the version before
   * it is known can its own changes be told from other people's.
   * @param {Write} write
   * @param {boolean} hasRoom Whether the batch can take a guard.
   */
  #guardOfCall(write, hasRoom) {
    const isFirst = !this.earlier.some((other) => sameRecord(write, other));
    if (!isFirst || !hasRoom || write.isUnguarded) return { theirs: undefined, guardFirst: false };
    return { theirs: this.#history.newest(write) ?? unknownVersion(write) };
  }

  /**
   * @param {Write} write
   * @returns {Promise<{ merged: Write, lost: string[], theirs: Fields }>}
   */
  async #mergeWrite(write) {
    const asItIs = { merged: write, lost: [], theirs: {} };
    if (write.action === "create" || write.answer) return asItIs;
    const earlier = this.earlier.filter((other) => sameRecord(write, other));
    const stored = this.#history.newest(write);
    const written = writtenBy(earlier, stored);
    // Sent back after an action, the values from before it would undo it.
    const unchangedAfter = (/** @type {Fields} */ row) => {
      return earlier.some(isCall) ? {} : unchangedIn(write, { ...row, ...written });
    };
    // The first write of a record locks it, so only that one has a precondition.
    const following = { ...write, theirs: undefined, guardFirst: undefined };
    if (earlier.some(({ action }) => action === "create")) {
      return { ...asItIs, merged: { ...following, unchanged: unchangedAfter({}) } };
    }
    const isChecked = earlier.some((other) => other.theirs);
    const first = earlier.length ? { ...write, guardFirst: true } : write;
    if (!stored) {
      const theirs = unknownVersion(write);
      return { ...asItIs, merged: isChecked ? following : { ...first, theirs } };
    }
    const theirs = { ...(await this.#withRetiredNames(write, stored)), ...written };
    const isSideEffect = (/** @type {string} */ field) => {
      return !(field in written) && this.#history.isSideEffect(write, field);
    };
    const given = isChecked ? following : { ...first, theirs: stored };
    const { merged, lost } = await merge(
      given,
      theirs,
      isSideEffect,
      this.#context.options.onConflict,
    );
    merged.unchanged = unchangedAfter(stored);
    return { merged, lost, theirs: stored };
  }

  /**
   * Add the old names of renamed fields to a record, so that an old edit still meets conflicts.
   * A field that has gone for no known reason may have changed, if the record has.
   * @param {Write} write
   * @param {Row} row
   * @returns {Promise<Fields>}
   */
  async #withRetiredNames(write, row) {
    const { replica } = this.#context;
    const retired = () => replica.table("collections").get(write.collection)?.retired ?? {};
    const missing = Object.keys(write.base).filter((name) => !(name in row));
    if (missing.some((name) => !(name in retired()))) await this.#describeOnce();
    /** @type {Fields} */
    const theirs = { ...row };
    for (const name of missing) {
      const current = retired()[name];
      if (current === null) continue;
      if (current in row) theirs[name] = row[current];
      else if (this.#history.hasChangedSinceShowing(write, name)) theirs[name] = undefined;
    }
    return theirs;
  }
}
