// What `connect()` returns: collections to read and edit, and the status of syncing.

import { UNDESCRIBED } from "./collections.js";
import { Draft, newId, noRecord } from "./draft.js";
import { FieldSpaceError, fromStored, invalid } from "./errors.js";
import { keyOf } from "./history.js";
import { copyFiles, requireKnownOptions } from "./inputs.js";
import { discard, editsOf, listOf, retry, stateOf } from "./mending.js";
import { enqueue, entriesOf, inOrder, realId, unsentOf } from "./outbox.js";
import { Sync } from "./sync.js";
import { isObject, same, uuid } from "./values.js";
import { supersededError } from "./versions.js";
import { View } from "./view.js";

/** @import { Source } from "./draft.js" */
/** @import { Entry } from "./outbox.js" */
/** @import { Context } from "./sync.js" */
/** @import * as api from "./types.js" */

/** @implements {api.Database} */
export class Database {
  /** @type {Set<Entry>} Edits that show already, while the store is saving them. */
  #saving = new Set();
  /** @type {Map<string, View>} */
  #views = new Map();
  /** @type {Set<() => void>} Each calls one listener, if what that watches has changed. */
  #observers = new Set();
  /** @type {Record<"rejected" | "refused", Set<(detail: any) => void>>} */
  #listeners = { rejected: new Set(), refused: new Set() };
  /** @type {Set<string>} The rejected entries that this tab's listeners have had. */
  #announced = new Set();
  /** @type {Set<string>} The refused collections that this tab's listeners have had. */
  #refused = new Set();
  /** @type {Set<string>} The records that have been deleted here, which `state()` still knows. */
  #deleted = new Set();
  /** @type {Source} */
  #source = {
    describe: (name) => this.#describe(name),
    view: (name) => this.#view(name),
    realId: (id) => realId(this.#context.replica, id),
    pending: () => this.#entries().flatMap((entry) => entry.writes),
    savedOn: new WeakMap(),
  };
  #isHidden = false;
  #isForgotten = false;
  #context;
  #close;

  /** @type {api.Outbox} */
  outbox = {
    list: () => (this.#isHidden ? [] : listOf(this.#context.replica, this.#entries())),
    subscribe: (listener) => this.#watch(listener, () => this.outbox.list(), summaryOfList),
    retry: async (id, mend) => {
      this.#checkWritable();
      await retry(this.#context.replica, this.#source.view, id, mend);
      this.sync.pushNow(id);
    },
    discard: async (id) => {
      this.#checkWritable();
      await discard(this.#context.replica, id);
    },
  };

  /**
   * @param {Context} context
   * @param {(forget: boolean, reason?: FieldSpaceError) => Promise<void>} close
   */
  constructor(context, close) {
    this.#context = context;
    this.#close = close;
    this.sync = new Sync(context, () => this.#changed(false));
    context.replica.listen((tables) => {
      // Another tab has erased the copy or migrated it, and this one must not write to it again.
      const reason = supersededError(context.replica, context.options.version ?? 1);
      if (reason && !context.signal.aborted) close(false, reason).catch(console.error);
      const showsRows = (/** @type {string} */ name) => /^(outbox|refused|rows .*)$/.test(name);
      this.#changed([...tables].some(showsRows));
      this.#announce();
    });
  }

  /** @returns {api.Status} */
  get status() {
    const unsent = this.#entries()
      .filter((entry) => entry.state !== "applied")
      .reduce((count, entry) => count + entry.writes.length, 0);
    const { aborted, reason } = this.#context.signal;
    if (!aborted) return { ...this.sync.link, unsent };
    return { connection: "closed", error: reason.code === "closed" ? null : reason, unsent };
  }

  /**
   * @param {string} name
   * @returns {api.Collection<any>}
   */
  collection(name) {
    this.#describe(name);
    /**
     * @template Result
     * @param {(rows: api.TransactionCollection) => Result} edit
     */
    const alone = (edit) => this.transaction((tx) => edit(tx.collection(name)));
    return {
      all: () => this.#view(name).all(),
      get: (id) => this.#view(name).get(this.#source.realId(String(id))),
      subscribe: (listener) => this.#subscribe(name, listener),
      create: (values) => alone((rows) => rows.create(values)),
      state: (id) => this.#state(name, id),
      update: (id, values, options) => alone((rows) => rows.update(id, values, options)),
      delete: (id, options) => alone((rows) => rows.delete(id, options)),
      newId: () => newId(name, this.#describe(name)),
    };
  }

  /**
   * @template Result
   * @param {(tx: api.Transaction) => Result | Promise<Result>} edit
   * @returns {Promise<Result>}
   */
  async transaction(edit) {
    this.#checkWritable();
    const unsent = [...unsentOf(this.#context.replica), ...this.#saving];
    const draft = new Draft(this.#source);
    let result;
    try {
      result = edit({ collection: (name) => draft.collection(name) });
      if (result instanceof Promise) result = await result;
    } finally {
      draft.isOpen = false;
    }
    if (draft.writes.length) await this.#save(draft, new Set(unsent.map((entry) => entry.id)));
    return result;
  }

  /**
   * @param {"status" | "rejected" | "refused"} event
   * @param {(detail: any) => void} listener
   */
  on(event, listener) {
    checkListener(listener);
    if (event === "status") return this.#watch(listener, () => this.status, summaryOfStatus);
    if (!Object.hasOwn(this.#listeners, event)) {
      throw invalid(`The events are status and rejected, as well as refused. ${event} is none.`);
    }
    this.#listeners[event].add(listener);
    queueMicrotask(() => this.#announce());
    return () => void this.#listeners[event].delete(listener);
  }

  settled() {
    return this.sync.settled();
  }

  /** @param {{ forget?: boolean }} options */
  async close(options = {}) {
    if (isObject(options)) requireKnownOptions("close()", options, ["forget"]);
    const { forget = false } = options;
    this.#isForgotten ||= forget;
    await this.#close(forget);
    this.#changed(true);
  }

  /**
   * @param {Draft} draft
   * @param {Set<string>} beneath
   */
  async #save({ writes, savedOn }, beneath) {
    const { replica } = this.#context;
    this.#checkWritable();
    /** @type {Entry} */
    const entry = { id: uuid(), order: Infinity, key: "", state: "queued", writes };
    const saved = replica.change(
      () => enqueue(replica, entry, beneath),
      () => copyFiles(writes[0].data),
    );
    this.#saving.add(entry);
    this.#changed(true);
    try {
      await saved;
    } finally {
      this.#saving.delete(entry);
      this.#changed(true);
    }
    for (const write of writes) if (write.action === "delete") this.#deleted.add(keyOf(write));
    for (const [base, values] of savedOn) {
      this.#source.savedOn.set(base, { ...this.#source.savedOn.get(base), ...values });
    }
  }

  #checkWritable() {
    this.#context.signal.throwIfAborted();
    if (this.#isHidden) {
      throw new FieldSpaceError("caller_changed", "Another user has logged in. Connect again.");
    }
  }

  /** @param {string} name */
  #describe(name) {
    const { options, replica } = this.#context;
    if (options.collections.includes(name)) {
      return replica.table("collections").get(name) ?? UNDESCRIBED;
    }
    const known = options.collections.join(", ");
    throw invalid(`${name} is not among the collections that connect() was given: ${known}.`);
  }

  #entries() {
    const { replica } = this.#context;
    const saving = [...this.#saving].filter((entry) => !replica.table("outbox").has(entry.id));
    return [...entriesOf(replica), ...saving].filter((entry) => !entry.isDiscarded);
  }

  /** @param {string} name */
  #view(name) {
    let view = this.#views.get(name);
    if (view) return view;
    const { replica } = this.#context;
    const hasRows = !this.#isHidden && !replica.table("refused").has(name);
    view = new View(hasRows ? replica.table(`rows ${name}`) : new Map());
    for (const write of this.#isHidden ? [] : this.#source.pending()) {
      if (write.collection === name) view.applyPending(write);
    }
    this.#views.set(name, view);
    return view;
  }

  /**
   * @param {string} collection
   * @param {string | number} given
   * @returns {api.RecordState}
   */
  #state(collection, given) {
    const id = this.#source.realId(String(given));
    const isAboutIt = (/** @type {{ writes: api.Edit[] }} */ { writes }) => {
      return writes.some((write) => write.collection === collection && write.id === id);
    };
    const entries = this.#entries().filter(isAboutIt);
    const states = entries.filter((entry) => entry.state !== "applied").map(stateOf);
    if (states.length) return states.includes("held") ? "held" : "waiting";
    const isKnown =
      this.#view(collection).get(id) ||
      entries.length ||
      this.#deleted.has(keyOf({ collection, id })) ||
      [...this.#context.replica.table("rejected").values()].some(isAboutIt);
    if (isKnown) return "synced";
    throw noRecord(collection, given);
  }

  /**
   * @param {string} name
   * @param {(rows: api.Row[]) => void} listener
   */
  #subscribe(name, listener) {
    checkListener(listener);
    /** @type {View | undefined} */
    let view;
    /** @type {api.Row[] | undefined} */
    let last;
    return this.#observe(() => {
      if (view === this.#view(name)) return;
      view = this.#view(name);
      const rows = view.all();
      if (same(rows, last)) return;
      last = rows;
      listener([...rows]);
    });
  }

  /**
   * Call a listener now, and whenever the summary of what `read` gives has changed.
   * @template Value
   * @param {(value: Value) => void} listener
   * @param {() => Value} read
   * @param {(value: Value) => unknown} summarise
   */
  #watch(listener, read, summarise) {
    checkListener(listener);
    /** @type {unknown} */
    let last;
    return this.#observe(() => {
      const value = read();
      const summary = summarise(value);
      if (same(summary, last)) return;
      last = summary;
      listener(value);
    });
  }

  /** @param {() => void} observer */
  #observe(observer) {
    observer();
    this.#observers.add(observer);
    return () => void this.#observers.delete(observer);
  }

  /** @param {boolean} hasRows Whether rows may have changed, and not just the status. */
  #changed(hasRows) {
    const { connection } = this.sync.link;
    // Once another user is known to be here, only the first one's return shows their rows again.
    const isBack = connection === "live" || connection === "polling";
    const isAway = connection === "caller_changed" || (this.#isHidden && !isBack);
    const isHidden = isAway || this.#isForgotten;
    if (hasRows || isHidden !== this.#isHidden) this.#views.clear();
    this.#isHidden = isHidden;
    for (const observer of this.#observers) callSafely(observer);
  }

  #announce() {
    if (this.#isHidden || this.#context.signal.aborted) return;
    this.#announceRejections();
    this.#announceRefusals();
  }

  /** Announce each rejection once, even if no page listens until after a reload. */
  #announceRejections() {
    const { replica } = this.#context;
    const rejected = replica.table("rejected");
    for (const id of this.#announced) if (!rejected.has(id)) this.#announced.delete(id);
    if (!this.#listeners.rejected.size) return;
    const fresh = inOrder(rejected.values()).filter(({ id, isAnnounced }) => {
      return !isAnnounced && !this.#announced.has(id);
    });
    if (!fresh.length) return;
    const noting = replica.change(() => {
      const still = fresh.flatMap(({ id }) => replica.table("rejected").get(id) ?? []);
      return still.map((entry) => ["rejected", entry.id, { ...entry, isAnnounced: true }]);
    });
    noting.catch(console.error);
    for (const entry of fresh) {
      this.#announced.add(entry.id);
      this.#emit("rejected", {
        id: entry.id,
        writes: editsOf(entry),
        error: fromStored(entry.error),
      });
    }
  }

  #announceRefusals() {
    const { replica, options } = this.#context;
    for (const collection of options.collections) {
      const error = replica.table("refused").get(collection);
      if (!error) this.#refused.delete(collection);
      if (!error || this.#refused.has(collection) || !this.#listeners.refused.size) continue;
      this.#refused.add(collection);
      this.#emit("refused", { collection, error: fromStored(error) });
    }
  }

  /**
   * @param {"rejected" | "refused"} event
   * @param {api.Rejection | api.Refusal} detail
   */
  #emit(event, detail) {
    for (const listener of this.#listeners[event]) callSafely(() => listener(detail));
  }
}

/** @param {api.Status} status */
function summaryOfStatus({ connection, unsent, error }) {
  return [connection, unsent, error?.message];
}

/** @param {api.OutboxItem[]} list */
function summaryOfList(list) {
  return list.map(({ error, ...item }) => [item, error?.message]);
}

/** @param {unknown} listener */
function checkListener(listener) {
  if (typeof listener !== "function")
    throw invalid(`A listener is a function, unlike ${listener}.`);
}

/**
 * Call a listener and log its error, which must not stop the other listeners, or the syncing.
 * @param {() => void} listener
 */
function callSafely(listener) {
  try {
    listener();
  } catch (error) {
    console.error(error);
  }
}
