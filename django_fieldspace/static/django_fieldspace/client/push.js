// Sends the outbox, in order, until each entry is applied, rejected or held.
//
// A batch is atomic. If one of its entries fails, those before it are sent on their own, so that
// each has the outcome that it would have had alone. A batch keeps its key until that is known to
// be unused, so nothing is applied twice.

import { connectionAfter, classifyWriteError } from "./answers.js";
import { readyOf, seal } from "./batches.js";
import { readResults } from "./calls.js";
import { FieldSpaceError, asError, toStored } from "./errors.js";
import { Outbox, awaitsId, unsentOf } from "./outbox.js";
import { bytesOf, cancel, isGuard, isUpload, requestsOf, send } from "./requests.js";
import { LOCAL, pick } from "./values.js";
import { retryDelay, throwIfAborted } from "./waiting.js";

/** @import { Entry, Write } from "./outbox.js" */
/** @import { Applied } from "./requests.js" */
/** @import { Context } from "./sync.js" */

/** Half of what nginx takes by default. */
const MOST_BYTES = 512 * 1024;
/** How often a request fails before the client asks whether its edits are the cause. */
const MOST_FAILURES = 4;
/** A held entry's first wait is that after this many failures: a second or two. */
const FIRST_HOLD = 2;
const LONGEST_HOLD_MS = 300_000;

export class Pusher {
  /** @type {Map<string, { failures: number, at: number }>} When each held entry is tried again. */
  #holds = new Map();
  /** The size limit, lowered to get past a proxy or a throttle, or to find the entry that fails. */
  #mostBytes = MOST_BYTES;
  /** The entry that the next batch stops before, because it has just failed. */
  #stopAt = "";
  #failures = 0;
  #isSearching = false;
  /** Whether the copy had caught up when this round began. */
  #isFresh = false;
  /** The key of a batch that has only ever been sent by this tab, and just after catching up. */
  #freshKey = "";
  #context;

  /** @param {Context} context */
  constructor(context) {
    this.#context = context;
  }

  get hasWork() {
    return this.#ready().length > 0;
  }

  /** The time until there is work, in milliseconds, unless the outbox changes. */
  get msUntilWork() {
    const now = performance.now();
    const later = [...this.#holds.values()].filter(({ at }) => at > now);
    return this.hasWork ? 0 : Math.min(...later.map(({ at }) => at - now));
  }

  /**
   * Make held entries due at once.
   * @param {string} [id] Only this one.
   */
  retryNow(id) {
    for (const [held, hold] of this.#holds) if (!id || held === id) hold.at = 0;
  }

  /**
   * Send all that can be sent. It throws if the rest must be tried later.
   * @param {() => Promise<boolean>} catchUp Brings the copy up to date, and tells if it could.
   * @param {() => void} onProgress
   */
  push(catchUp, onProgress) {
    const { http, replica, signal } = this.#context;
    return replica.lock("push", signal, async () => {
      await http.waitForBackoff(); // Inside the lock, so that the other tabs wait too.
      await replica.refresh();
      if (this.hasWork) this.#isFresh = await catchUp();
      for (let ready = this.#ready(); ready.length; ready = this.#ready()) {
        throwIfAborted(signal);
        const isFirstTry = ready[0].state === "queued";
        const key = isFirstTry ? await this.#seal(ready) : ready[0].key;
        const batch = unsentOf(replica).filter((entry) => entry.key === key);
        if (batch.length && (await this.#deliver(batch, isFirstTry))) onProgress();
      }
      this.#resetBatchSize();
    });
  }

  #ready() {
    const isDue = (/** @type {Entry} */ { id }) => {
      return (this.#holds.get(id)?.at ?? 0) <= performance.now();
    };
    return readyOf(this.#context.replica, isDue);
  }

  /** @param {Entry[]} ready */
  #seal(ready) {
    const stop = ready.findIndex(({ id }) => id === this.#stopAt);
    return seal(this.#context, stop > 0 ? ready.slice(0, stop) : ready, this.#mostBytes);
  }

  /**
   * @param {Entry[]} batch
   * @param {boolean} isFirstTry Whether no earlier request can have had its key.
   * @returns {Promise<boolean | void>} True if the request succeeded.
   */
  async #deliver(batch, isFirstTry) {
    const { http, replica, signal } = this.#context;
    if (batch.some((entry) => entry.isDiscarded || (entry.mending && batch.length > 1))) {
      const keyStatus = await this.#cancel(batch);
      if (keyStatus === "unknown") throw cannotCancel();
      return this.#release(batch, keyStatus);
    }
    if (isFirstTry) this.#freshKey = batch[0].key;
    if (!this.#isFresh) this.#freshKey = "";
    const deliver = async () => this.#accept(batch, await send(http, batch), false);
    // A checkpoint that came before the answer would show the record under both of its ids.
    const makesIds = batch.some((entry) => entry.writes.some(awaitsId));
    try {
      await (makesIds ? replica.lock("pull", signal, deliver) : deliver());
    } catch (error) {
      throwIfAborted(signal);
      return this.#failed(batch, asError(error), isFirstTry);
    }
    this.#failures = 0;
    return true;
  }

  /**
   * @param {Entry[]} batch
   * @param {FieldSpaceError} error
   * @param {boolean} isFirstTry
   */
  async #failed(batch, error, isFirstTry) {
    const kind = classifyWriteError(error, isUpload(batch));
    const write = requestsOf(batch)[isUpload(batch) ? 0 : error.details.index];
    const position = batch.findIndex((entry) => entry.writes.includes(write));
    const isThrottledPartWay = error.status === 429 && position > 0;
    if (kind === "wait" && !isThrottledPartWay) throw error;
    if (kind === "failed" && position <= 0) return this.#failedAgain(batch, error, position);
    // With sessions alone, DRF answers 403 to a caller who is logged out. This then throws too.
    if (kind === "refused" && error.status === 403) await this.#context.collections.describe();

    let keyStatus = isFirstTry && kind !== "used" ? "unused" : await this.#cancel(batch);
    if (keyStatus === "unknown" && kind === "used") keyStatus = { outcomes: new Map(), spans: [] };
    if (keyStatus === "unknown" && (position >= 0 || batch.length === 1)) keyStatus = "unused";
    if (keyStatus === "unknown") throw error;
    this.#failures = 0;
    await this.#release(batch, /** @type {Applied | "unused"} */ (keyStatus), (outbox) => {
      if (kind === "used") return;
      if (position > 0) this.#stopAt = batch[position].id;
      else if (position < 0 && batch.length > 1) this.#mostBytes = bytesOf(batch) / 2;
      else this.#refuse(outbox, batch, write, error);
    });
    if (!isThrottledPartWay) return;
    this.#mostBytes = bytesOf(batch.slice(0, position));
    throw error;
  }

  /**
   * Count a failure that the edits may have caused. They did if a request without them passes.
   * @param {Entry[]} batch
   * @param {FieldSpaceError} error
   * @param {number} position The index of the entry which the API blames, or -1.
   */
  async #failedAgain(batch, error, position) {
    const { http, replica } = this.#context;
    const [first] = batch;
    if (first.error) return Outbox.change(replica, (outbox) => this.#hold(outbox, first, error));
    this.#failures += 1;
    if (this.#failures < MOST_FAILURES && !this.#isSearching) throw error;
    this.#failures = 0;
    this.#isSearching = false;
    await http.waitForBackoff();
    const keyStatus = await this.#cancel(batch);
    if (keyStatus === "unknown" && batch.length > 1) throw error;
    await this.#release(batch, keyStatus, (outbox) => {
      if (batch.length > 1 && position < 0) {
        this.#mostBytes = bytesOf(batch) / 2;
        this.#isSearching = true;
        return;
      }
      this.#hold(outbox, first, error);
      this.#failures = MOST_FAILURES - 2; // If the next one fails too, one pause will do.
    });
  }

  /**
   * Cancel a batch's key, and return what had become of it.
   * @param {Entry[]} batch
   */
  async #cancel(batch) {
    const { http, collections } = this.#context;
    try {
      return await cancel(http, batch);
    } catch (error) {
      if (connectionAfter(asError(error)) !== "unauthorized") throw error;
      // If this passes, the user is known only to authenticators that each viewset chooses itself.
      await collections.describe();
      return "unknown";
    }
  }

  /**
   * Accept a batch whose key was used, or unseal one whose key was not.
   * @param {Entry[]} batch
   * @param {Applied | "unused" | "unknown"} keyStatus
   * @param {(outbox: Outbox) => void} [unlessApplied]
   */
  async #release(batch, keyStatus, unlessApplied) {
    if (typeof keyStatus === "object") return this.#accept(batch, keyStatus, true);
    await Outbox.change(this.#context.replica, (outbox) => {
      const entries = sealedIn(outbox, batch);
      // A failure says nothing of an entry that has been mended or discarded since it was sent.
      const [first] = entries;
      const isAsSent = first?.id === batch[0].id && first.mending?.id === batch[0].mending?.id;
      if (keyStatus === "unused") {
        entries.forEach((entry) => outbox.unseal(entry));
        entries.filter((entry) => entry.isDiscarded).forEach((entry) => outbox.discard(entry));
      }
      if (isAsSent && !first.isDiscarded) unlessApplied?.(outbox);
    });
  }

  /**
   * @param {Entry[]} batch
   * @param {Applied} applied
   * @param {boolean} isEarlier Whether it was an earlier request with this key that was applied.
   */
  async #accept(batch, applied, isEarlier) {
    const { outcomes, spans, isRepeat } = applied;
    const wasFresh = isRepeat ? this.#freshKey === batch[0].key : this.#isFresh;
    await readResults(this.#context, batch, applied).catch((error) => {
      // The batch is sent again, for another try. After a cancel, it does without the results.
      if (!isEarlier) throw error;
    });
    return Outbox.change(this.#context.replica, (outbox) => {
      // Otherwise someone else's change could hide beneath one that this batch caused.
      if (wasFresh) outbox.history.noteSpans(spans);
      for (const entry of sealedIn(outbox, batch)) {
        const sent = batch.find(({ id }) => id === entry.id) ?? entry;
        const own = sent.writes.map((write) => outcomes.get(write) ?? {});
        const redirect = own.find((outcome) => outcome.redirect)?.redirect;
        this.#holds.delete(entry.id);
        if (redirect) {
          const message = `The view answered with a redirect to ${redirect}.`;
          outbox.unseal(entry);
          outbox.reject(entry, new FieldSpaceError("redirected", message));
          continue;
        }
        const asSent = entry.mending?.id === sent.mending?.id ? undefined : sent.writes;
        outbox.accept(entry, own, isEarlier ? entry.mending?.from : asSent);
      }
    });
  }

  /**
   * Deal with the API's refusal of an entry: change it so that it can pass, or else reject it.
   * @param {Outbox} outbox
   * @param {Entry[]} batch Its first entry is the one.
   * @param {Write | undefined} refused
   * @param {FieldSpaceError} error
   */
  #refuse(outbox, batch, refused, error) {
    const [sent] = batch;
    const entry = /** @type {Entry} */ (outbox.find(sent.id));
    const write = refused && entry.writes[sent.writes.indexOf(refused)];
    const { status, details } = error;
    const unwanted = write ? unwantedValues(write, error) : [];
    const existing = details.existing ?? refused?.theirs;
    const isGone = status === 404 && "id" in details && !write?.id.startsWith(LOCAL);
    const isCall = write?.action === "call";
    const isCallsGuard = isCall && isGuard(requestsOf(batch), details.index);
    // An action may answer 412 for reasons of its own.
    const isStale = status === 412 && refused?.theirs && (!isCall || isCallsGuard);
    if (write?.action === "delete" && isGone) {
      write.answer = { id: write.id, deleted: true };
      if (entry.writes.every(({ answer }) => answer)) outbox.accept(entry, []);
    } else if (write && isStale && details.index && !write.guardFirst) {
      // `existing` is from a transaction that was then undone.
      write.guardFirst = true;
    } else if (isStale && refused.theirs && isAnother(existing, refused.theirs)) {
      outbox.history.noteCurrent(refused, existing);
    } else if (isCallsGuard) {
      write.isUnguarded = true; // The action has permissions of its own.
    } else if (write && unwanted.length) {
      write.unchanged = pick(write.unchanged ?? {}, (name) => !unwanted.includes(name));
    } else {
      outbox.reject(entry, error);
      this.#holds.delete(entry.id);
      if (!refused) this.#resetBatchSize();
    }
  }

  /**
   * Set an entry aside, so that those which do not need it can go on.
   * @param {Outbox} outbox
   * @param {Entry} sent
   * @param {FieldSpaceError} error
   */
  #hold(outbox, { id }, error) {
    const entry = outbox.find(id);
    if (!entry || entry.state === "applied") return;
    // That the device has since gone offline is not why it is held.
    if (!entry.error || error.status) entry.error = toStored(error);
    const failures = (this.#holds.get(id)?.failures ?? FIRST_HOLD) + 1;
    this.#holds.set(id, {
      failures,
      at: performance.now() + retryDelay(failures, LONGEST_HOLD_MS),
    });
    this.#resetBatchSize();
  }

  /** Go back to batches of the full size. */
  #resetBatchSize() {
    this.#mostBytes = MOST_BYTES;
    this.#isSearching = false;
    this.#stopAt = "";
  }
}

function cannotCancel() {
  const problem = "A batch has changed since it was sent, and this server cannot cancel its key.";
  return new FieldSpaceError("failed", `${problem} It waits for a newer one.`);
}

/**
 * List what is left of a batch. Another tab may have dealt with it meanwhile.
 * @param {Outbox} outbox
 * @param {Entry[]} batch
 */
function sealedIn(outbox, [{ key }]) {
  return outbox.entries.filter((entry) => entry.state === "sealed" && entry.key === key);
}

/**
 * @param {{ last_modified?: number }} row
 * @param {{ last_modified?: number }} other
 */
function isAnother(row, other) {
  return row.last_modified !== other.last_modified;
}

/**
 * Name the unchanged values of a write that a refusal may be about.
 * @param {Write} write
 * @param {FieldSpaceError} error
 */
function unwantedValues({ unchanged = {} }, { status, details }) {
  const blamed = Object.keys(details.fields ?? {}).map((path) => path.split(".")[0]);
  return Object.keys(unchanged).filter((name) => status === 403 || blamed.includes(name));
}
