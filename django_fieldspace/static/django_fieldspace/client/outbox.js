// Edits on their way to the server, and what becomes of later ones when an earlier is answered.

import { isFile } from "./blobs.js";
import { FieldSpaceError, toStored } from "./errors.js";
import { History, keyOf } from "./history.js";
import { isOwnField, leavesOf, mapStrings, pick, same, uuid } from "./values.js";

/** @import { Route } from "./calls.js" */
/** @import { Description } from "./collections.js" */
/** @import { StoredError } from "./errors.js" */
/** @import { Replica } from "./replica.js" */
/** @import { Change, Edit, Fields, Row } from "./types.js" */

/**
 * @typedef {object} Bookkeeping
 * @property {Description} about
 * @property {Fields} base What the edited fields held. For a deletion, the whole record.
 * @property {Fields} [unchanged] Values that were given beside `data`, and were no change. They are
 *   sent as the server has them, since it may read fields together, as a price and its currency.
 * @property {boolean} [mustBeNew] The id was chosen by hand, so another record may have it.
 * @property {Row} [theirs] The server's version that this is sent against.
 * @property {boolean} [guardFirst] Its transaction's earlier writes may restamp its record.
 * @property {Fields} [optimistic] What a call's record shows meanwhile. `base` is what it hides.
 * @property {Route} [route] Where a call is sent.
 * @property {boolean} [isUnguarded] The server refused to check a call's record.
 * @property {Row} [answer] The record or tombstone that the server answered with.
 * @typedef {Edit & Bookkeeping} Write
 */

/**
 * One edit or transaction.
 * @typedef {object} Entry
 * @property {string} id
 * @property {number} order
 * @property {"queued" | "sealed" | "applied"} state A sealed entry may have reached the server. An
 *   applied one stays until a checkpoint shows it.
 * @property {string} key While it is sealed, the Idempotency-Key of its batch. Otherwise each
 *   change makes a new one.
 * @property {Write[]} writes
 * @property {StoredError} [error] Why it is held.
 * @property {{ id: string, from: Write[] }} [mending] It was mended while sealed, and the server
 *   may have applied it as it was.
 * @property {boolean} [isDiscarded] It is dropped once its batch is known not to be applied.
 */

/**
 * @typedef {object} Rejected
 * @property {string} id
 * @property {number} order
 * @property {Write[]} writes
 * @property {StoredError} error
 * @property {string} [fellWith] The entry that made a record which this one needs.
 * @property {boolean} [isAnnounced] Whether a listener has had it.
 * @property {number} [at]
 */

/**
 * What is known of a write that was applied.
 * @typedef {object} Outcome
 * @property {string} [id]
 * @property {Row} [answer] The record as the write left it.
 * @property {Row} [current] The record as it was found after a call.
 */

/** @param {Replica} replica */
export function entriesOf(replica) {
  return inOrder(replica.table("outbox").values());
}

/** @param {Replica} replica */
export function unsentOf(replica) {
  return entriesOf(replica).filter((entry) => entry.state !== "applied");
}

/**
 * @template {{ order: number }} Item
 * @param {Iterable<Item>} items
 */
export function inOrder(items) {
  return [...items].sort((left, right) => left.order - right.order);
}

/**
 * @param {Edit} left
 * @param {Edit} right
 */
export function sameRecord(left, right) {
  return left.collection === right.collection && left.id === right.id;
}

/**
 * Whether any of `writes` edits the record of one of `others`, or has its id among its values.
 * @param {Edit[]} writes
 * @param {Edit[]} others
 */
export function refersTo(writes, others) {
  if (!others.length) return false;
  return writes.some((write) => {
    const values = leavesOf(write.data);
    return others.some((other) => sameRecord(write, other) || values.includes(other.id));
  });
}

/**
 * Return the values that a write puts in its record's row, until the server has answered.
 * @param {Write} write
 */
export function changesOf(write) {
  return write.action === "call" ? (write.optimistic ?? {}) : write.data;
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
 * Add an entry. Some of those that it was made on top of may have been answered meanwhile.
 * @param {Replica} replica
 * @param {Entry} entry
 * @param {Set<string>} beneath The ids of the entries that were unsent when it was made.
 * @returns {Change[]}
 */
export function enqueue(replica, entry, beneath) {
  if (replica.table("outbox").has(entry.id)) return []; // A save that seemed to fail did not.
  const writes = mapStrings(entry.writes, (text) => realId(replica, text));
  for (const earlier of entriesOf(replica)) {
    if (beneath.has(earlier.id)) earlier.writes.forEach((write) => passOnAnswer(write, writes));
  }
  return [["outbox", entry.id, { ...entry, order: nextOrder(replica), key: uuid(), writes }]];
}

/** @param {Replica} replica */
function nextOrder(replica) {
  const listed = [...replica.table("outbox").values(), ...replica.table("rejected").values()];
  return listed.reduce((next, { order }) => Math.max(next, order + 1), replica.revision);
}

/** A working copy of the outbox. Change it or its entries, and save its `changes()`. */
export class Outbox {
  #replica;

  /** @param {Replica} replica */
  constructor(replica) {
    this.#replica = replica;
    this.entries = entriesOf(replica).map(copyOf);
    this.rejected = new Map(replica.table("rejected"));
    this.history = new History(replica);
    /** @type {Map<string, string>} The ids that the server has assigned, by local id. */
    this.assigned = new Map();
  }

  /**
   * Change the outbox, and save it.
   * @param {Replica} replica
   * @param {(outbox: Outbox) => void} edit It runs again if another tab saved first.
   * @param {() => Promise<unknown>} [prepare]
   */
  static change(replica, edit, prepare) {
    return replica.change(() => {
      const outbox = new Outbox(replica);
      edit(outbox);
      return outbox.changes();
    }, prepare);
  }

  /** @param {string} id */
  find(id) {
    return this.entries.find((entry) => entry.id === id);
  }

  /** @param {Entry} entry */
  remove(entry) {
    this.entries = this.entries.filter((other) => other !== entry);
  }

  /**
   * Note the rows that a checkpoint brings, before they are saved.
   * @param {Change[]} changes
   */
  noteSynced(changes) {
    const edited = new Set(this.#writes().map(keyOf));
    for (const [table, id, row] of edited.size ? changes : []) {
      const record = { collection: table.slice("rows ".length), id };
      if (edited.has(keyOf(record))) this.history.noteSynced(record, /** @type {Row} */ (row));
    }
  }

  /**
   * Make a sealed entry an ordinary one again. Its key must be known to be unused.
   * @param {Entry} entry
   */
  unseal(entry) {
    entry.state = "queued";
    delete entry.mending;
    for (const write of entry.writes) delete write.theirs;
  }

  /**
   * Mark an entry as applied.
   * @param {Entry} entry
   * @param {Outcome[]} outcomes One for each write.
   * @param {Write[]} [applied] Its writes as the server got them, if it has been mended since.
   */
  accept(entry, outcomes, applied) {
    if (applied) this.#queueMending(entry, applied);
    for (const [index, write] of entry.writes.entries()) {
      const { answer = write.answer, id = answer?.id, current } = outcomes[index] ?? {};
      if (id && awaitsId(write)) this.#assign(write.id, id);
      write.answer = answer;
      const later = [...entry.writes.slice(index + 1), ...this.#writesAfter(entry)];
      passOnAnswer(write, later);
      if (answer || write.action !== "call") this.history.noteAnswer(write);
      if (current) this.history.noteSynced(write, current);
      // The next write of the record in the same batch was made on this answer.
      const next = later.find((other) => sameRecord(write, other));
      const isInBatch = this.entries.some((other) => {
        return other.key === entry.key && next && other.writes.includes(next);
      });
      if (next && isInBatch) next.theirs = answer;
    }
    Object.assign(entry, { state: "applied", error: undefined, isDiscarded: undefined });
    delete entry.mending;
  }

  /**
   * Undo an entry, and list it as rejected, with the later ones that need a record it creates.
   * @param {Entry} entry
   * @param {FieldSpaceError} error
   */
  reject(entry, error) {
    const { id, order, writes } = entry;
    const message = `It needs a record whose creation was rejected. ${error.message}`;
    this.#undo(entry, new FieldSpaceError("dependency_rejected", message, 0, { edit: id }));
    this.rejected.set(id, { id, order, writes, error: toStored(error) });
  }

  /**
   * Reject some of the fields of an entry's only write. The caller takes them out of it.
   * @param {Entry} entry
   * @param {string[]} fields
   * @param {FieldSpaceError} error
   */
  rejectFields(entry, fields, error) {
    const [write] = entry.writes;
    const data = pick(write.data, (name) => fields.includes(name));
    const base = pick(write.base, (name) => fields.includes(name));
    const part = { ...entry, id: uuid(), writes: [{ ...write, data, base }] };
    this.reject(part, error);
  }

  /**
   * Drop an entry. Later ones that need a record it creates are rejected, and so are still listed.
   * @param {Entry} entry
   */
  discard(entry) {
    const message = "It needs a record whose creation was discarded.";
    this.#undo(entry, new FieldSpaceError("dependency_rejected", message, 0, { edit: entry.id }));
  }

  /**
   * Give an entry other values.
   * @param {Entry} entry
   * @param {Write[]} writes
   */
  mend(entry, writes) {
    const later = this.#writesAfter(entry);
    for (const [index, write] of entry.writes.entries()) {
      const before = { ...writes[index].base, ...changesOf(write) };
      rebase(write, later, before, { ...write.base, ...changesOf(writes[index]) });
    }
    if (entry.state === "sealed") {
      entry.mending = { id: uuid(), from: entry.mending?.from ?? entry.writes };
    }
    entry.writes = writes;
  }

  /**
   * Put a rejected entry at the end of the outbox, and after it those rejected with it.
   * @param {Rejected} rejected
   */
  requeue(rejected) {
    const dependents = [...this.rejected.values()].filter(
      ({ fellWith }) => fellWith === rejected.id,
    );
    const first = nextOrder(this.#replica);
    for (const [index, { id, writes }] of [rejected, ...inOrder(dependents)].entries()) {
      const current = mapStrings(writes, (text) => realId(this.#replica, text));
      this.rejected.delete(id);
      this.entries.push({ id, order: first + index, state: "queued", key: "", writes: current });
    }
  }

  /** @returns {Change[]} */
  changes() {
    const replica = this.#replica;
    const entries = this.entries.map((entry) => {
      const stored = replica.table("outbox").get(entry.id);
      if (stored && same(entry, stored)) return stored;
      return entry.state === "sealed" ? entry : { ...entry, key: uuid() };
    });
    /** @type {Change[]} */
    const aliases = Array.from(this.assigned, ([local, id]) => ["aliases", local, { id }]);
    return [
      ...differences(replica, "outbox", entries),
      ...differences(replica, "rejected", [...this.rejected.values()]),
      ...this.history.changes(this.#writes()),
      ...aliases,
    ];
  }

  /**
   * @param {Entry} entry
   * @param {FieldSpaceError} error For the later entries that need a record it creates.
   */
  #undo(entry, error) {
    const undone = [entry];
    const created = entry.writes.filter(({ action }) => action === "create");
    for (const later of this.#after(entry)) {
      if (later.state !== "queued" || !refersTo(later.writes, created)) continue;
      const { id, order, writes } = later;
      this.rejected.set(id, { id, order, writes, error: toStored(error), fellWith: entry.id });
      undone.push(later);
      created.push(...writes.filter(({ action }) => action === "create"));
    }
    this.entries = this.entries.filter((other) => !undone.includes(other));
    for (const one of undone.reverse()) {
      const later = this.#writesAfter(one);
      for (const write of [...one.writes].reverse()) {
        if (write.action === "create") continue;
        const changes = changesOf(write);
        const before = Object.keys(changes).map((field) => [field, write.base[field]]);
        rebase(write, later, changes, Object.fromEntries(before));
      }
    }
  }

  /**
   * Put the server's id in the place of a local one.
   * @param {string} local
   * @param {string} id
   */
  #assign(local, id) {
    this.assigned.set(local, id);
    for (const write of this.#writes()) {
      const { data, base, unchanged, optimistic } = write;
      if (!leavesOf([write.id, data, base, unchanged, optimistic]).includes(local)) continue;
      Object.assign(
        write,
        mapStrings(write, (text) => (text === local ? id : text)),
      );
    }
  }

  /**
   * Queue a mending that came too late for its entry, as an update of what was applied.
   * A mended call is rejected instead, since to send it would run the action twice.
   * @param {Entry} entry
   * @param {Write[]} applied
   */
  #queueMending(entry, applied) {
    const calls = entry.writes.filter(({ action, data }, index) => {
      return action === "call" && !same(data, applied[index].data);
    });
    if (calls.length) {
      const message = "The action had already been applied, with its earlier body.";
      const error = toStored(new FieldSpaceError("already_applied", message));
      const id = uuid();
      this.rejected.set(id, { id, order: entry.order, writes: calls, error });
    }
    /** @type {Write[]} */
    const writes = entry.writes.flatMap(({ collection, id, about, ...mended }, index) => {
      if (mended.action === "call") return [];
      const before = { ...mended.base, ...applied[index].data };
      const data = pick(mended.data, (name, value) => !same(value, before[name]));
      const base = pick(before, (name) => name in data);
      return Object.keys(data).length
        ? { action: "update", collection, id, about, data, base }
        : [];
    });
    entry.writes = applied.map((write) => ({ ...write }));
    if (!writes.length) return;
    /** @type {Entry} */
    const mending = { id: uuid(), order: entry.order + 0.5, state: "queued", key: "", writes };
    this.entries = inOrder([...this.entries, mending]);
  }

  #writes() {
    return this.entries.flatMap((entry) => entry.writes);
  }

  /** @param {Entry} entry */
  #after(entry) {
    return this.entries.filter(({ order, state }) => order > entry.order && state !== "applied");
  }

  /** @param {Entry} entry */
  #writesAfter(entry) {
    return this.#after(entry).flatMap(({ writes }) => writes);
  }
}

/**
 * @param {Entry} entry
 * @returns {Entry}
 */
function copyOf(entry) {
  return { ...entry, writes: entry.writes.map((write) => ({ ...write })) };
}

/**
 * List the changes that give a table these items.
 * @param {Replica} replica
 * @param {"outbox" | "rejected"} name
 * @param {{ id: string }[]} items
 * @returns {Change[]}
 */
function differences(replica, name, items) {
  const stored = replica.table(name);
  const wanted = new Map(items.map((item) => [item.id, item]));
  const ids = [...new Set([...stored.keys(), ...wanted.keys()])];
  const changed = ids.filter((id) => stored.get(id) !== wanted.get(id));
  return changed.map((id) => [name, id, wanted.get(id)]);
}

/**
 * Rebase later edits on a write's answer: the server may have trimmed or added to what it wrote.
 * @param {Write} write
 * @param {Write[]} later
 */
function passOnAnswer(write, later) {
  const { action, answer, theirs, base } = write;
  if (!answer || answer.deleted) return;
  const changes = changesOf(write);
  // Where an action left a field alone, its optimistic value may have hidden someone else's change.
  const wasLeft = (/** @type {string} */ field) => {
    if (action !== "call" || !theirs || !(field in changes)) return false;
    return same(answer[field], theirs[field]) && !same(answer[field], changes[field]);
  };
  const actual = { ...pick(answer, isOwnField), ...pick(base, wasLeft) };
  rebase(write, later, { ...theirs, ...changes }, actual);
}

/**
 * Change the base of each field's next edit from `expected` to `actual`.
 * @param {Write} write
 * @param {Write[]} later Changed in place.
 * @param {Fields} expected
 * @param {Fields} actual
 */
function rebase(write, later, expected, actual) {
  const followers = later.filter((other) => sameRecord(write, other));
  for (const [field, value] of Object.entries(actual)) {
    const next = followers.find((other) => {
      return ["create", "delete"].includes(other.action) || field in changesOf(other);
    });
    if (!next) continue;
    const areFiles = isFile(next.base[field]) && isFile(expected[field]);
    if (areFiles || same(next.base[field], expected[field])) {
      next.base = pick({ ...next.base, [field]: value }, (_, held) => held !== undefined);
    }
  }
}
