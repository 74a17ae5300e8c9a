// Sends the outbox, in order, until each entry is applied or rejected.

import { asError, connectionAfter, isRefusal } from "./errors.js";
import { conflictError, merge } from "./merge.js";
import { accept, awaitsId, entriesOf, reject, revise, sameRecord, unsentOf } from "./outbox.js";
import { recordPath, send, writeAt } from "./requests.js";
import { pick } from "./values.js";
import { isAsNew } from "./view.js";

/** @import { FieldSpaceError } from "./errors.js" */
/** @import { Entry, Write } from "./outbox.js" */
/** @import { Context } from "./sync.js" */
/** @import { Change, Row } from "./types.js" */

export class Pusher {
  #context;

  /** @param {Context} context */
  constructor(context) {
    this.#context = context;
  }

  /** Empty the outbox. It throws if the rest must be tried later. */
  push() {
    const { http, replica, signal } = this.#context;
    return replica.lock("push", signal, async () => {
      await http.quiet(); // Inside the lock, so that the other tabs wait too.
      await replica.refresh();
      for (;;) {
        const [entry] = unsentOf(replica);
        if (!entry) return;
        signal.throwIfAborted();
        try {
          await (entry.state === "queued" ? this.#seal(entry) : this.#deliver(entry));
        } catch (error) {
          await this.#refused(entry, asError(error));
        }
      }
    });
  }

  /**
   * Settle the entry's conflicts with what is known of the server, and fix its request.
   * @param {Entry} entry
   */
  async #seal(entry) {
    const { replica, options } = this.#context;
    /** @type {Write[]} */
    const writes = [];
    for (const write of entry.writes) {
      const earlier = writes.filter((other) => sameRecord(write, other));
      if (write.action === "create" || earlier.some((other) => other.action === "create")) {
        writes.push(write);
        continue;
      }
      const stored = earlier[0]?.theirs ?? this.#newest(write) ?? (await this.#fetch(write));
      const theirs = Object.assign({}, stored, ...earlier.map((other) => other.data));
      const { merged, lost } = await merge(write, theirs, options.onConflict);
      if (lost.length) {
        const error = conflictError(write, stored, lost);
        const isWhollyLost = entry.writes.length > 1 || !Object.keys(merged.data).length;
        if (isWhollyLost) return this.#reject(entry, error);
        const part = { ...write, data: pick(write.data, (name) => lost.includes(name)) };
        part.base = pick(write.base, (name) => lost.includes(name));
        return this.#change(entry, () => [
          ...reject(replica, entry, [part], error),
          revise(entry, { state: "sealed", writes: [{ ...merged, theirs }] }),
        ]);
      }
      // The first write of a record locks it, so only that one has a precondition.
      writes.push(earlier.length ? merged : { ...merged, theirs });
    }
    return this.#change(entry, () => [revise(entry, { state: "sealed", writes })]);
  }

  /** @param {Entry} entry */
  #deliver(entry) {
    const { http, replica, signal } = this.#context;
    const deliver = async () => {
      const answers = await send(http, entry);
      await this.#change(entry, () => accept(replica, entry, answers));
    };
    // A checkpoint that came before the answer would show the record under both of its ids.
    return entry.writes.some(awaitsId) ? replica.lock("pull", signal, deliver) : deliver();
  }

  /**
   * @param {Entry} entry
   * @param {FieldSpaceError} error
   */
  async #refused(entry, error) {
    const { replica } = this.#context;
    await this.#throwUnlessFinal(error);
    if (error.details.applied) return this.#change(entry, () => accept(replica, entry, []));
    const stale = error.status === 412 && writeAt(entry, error.details.index);
    if (!stale || !stale.theirs) return this.#reject(entry, error);

    // After other writes, `existing` is from a transaction that was then undone.
    let theirs = error.details.index ? undefined : error.details.existing;
    try {
      theirs ??= await this.#fetch(stale);
    } catch (failure) {
      await this.#throwUnlessFinal(asError(failure));
      return this.#reject(entry, asError(failure));
    }
    const isUnchanged = theirs.last_modified === stale.theirs.last_modified;
    if (isUnchanged && (stale.guardFirst || !error.details.index))
      return this.#reject(entry, error);
    const renewed = { ...stale, theirs, guardFirst: stale.guardFirst || isUnchanged };
    const writes = entry.writes.map((write) => (write === stale ? renewed : write));
    return this.#change(entry, () => [revise(entry, { state: "queued", writes })]);
  }

  /**
   * An edit is rejected for what it is, and never for the state of the network or the login.
   * @param {FieldSpaceError} error
   */
  async #throwUnlessFinal(error) {
    const isAboutLogin = error.status === 401 || connectionAfter(error) === "caller_changed";
    if (!isRefusal(error) || isAboutLogin || error.message.startsWith("CSRF Failed")) throw error;
    // With sessions alone, DRF answers 403 to a caller who is logged out. This then throws too.
    if (error.status === 403) await this.#context.checkLogin();
  }

  /**
   * The newest version of a write's record that the server has shown.
   * @param {Write} write
   */
  #newest(write) {
    const { replica } = this.#context;
    // It was the answer to a 412. After a failover it can be older than the others.
    if (write.theirs) return write.theirs;
    let newest = replica.table(`rows ${write.collection}`).get(write.id);
    for (const other of entriesOf(replica).flatMap((entry) => entry.writes)) {
      if (other.answer && sameRecord(write, other) && !isAsNew(newest, other.answer)) {
        newest = other.answer;
      }
    }
    return newest?.deleted || newest?.last_modified === Infinity ? undefined : newest;
  }

  /**
   * @param {Write} write
   * @returns {Promise<Row>}
   */
  async #fetch(write) {
    const { body } = await this.#context.http.json({ path: recordPath(write) });
    return body.data;
  }

  /**
   * @param {Entry} entry
   * @param {FieldSpaceError} error
   */
  #reject(entry, error) {
    return this.#change(entry, () => [
      ...reject(this.#context.replica, entry, entry.writes, error),
      ["outbox", entry.id, undefined],
    ]);
  }

  /**
   * Save the changes, unless another tab has dealt with the entry meanwhile.
   * @param {Entry} entry
   * @param {() => Change[]} decide
   */
  #change(entry, decide) {
    const { replica } = this.#context;
    return replica.change(() => {
      return replica.table("outbox").get(entry.id)?.key === entry.key ? decide() : [];
    });
  }
}
