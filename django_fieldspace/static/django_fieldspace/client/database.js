// What `connect()` returns: collections to read and edit, and the status of syncing.

import { UNDESCRIBED } from "./collections.js";
import { Draft, newId, noRecord } from "./draft.js";
import { FieldSpaceError, invalid } from "./errors.js";
import { Events, callSafely, checkListener } from "./events.js";
import { FileCache } from "./files.js";
import { keyOf } from "./history.js";
import { copyFiles, requireKnownOptions } from "./inputs.js";
import { discard, listOf, retry, stateOf } from "./mending.js";
import { enqueue, entriesOf, realId, unsentOf } from "./outbox.js";
import { Shown } from "./shown.js";
import { Sync } from "./sync.js";
import { isObject, same, uuid } from "./values.js";
import { supersededError } from "./versions.js";
import { View } from "./view.js";
import { reasonOf, throwIfAborted } from "./waiting.js";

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
  /** @type {Map<string, Shown>} */
  #shown = new Map();
  /** @type {Map<string, api.Collection<any>>} */
  #collections = new Map();
  /** @type {Set<string>} The records that have been deleted here, which `state()` still knows. */
  #deleted = new Set();
  /** @type {Source} */
  #source = {
    describe: (name) => this.#describe(name),
    isDescribed: () => this.#context.collections.areDescribed,
    view: (name) => this.#view(name),
    realId: (id) => realId(this.#context.replica, id),
    pending: () => this.#entries().flatMap((entry) => entry.writes),
    savedOn: new WeakMap(),
  };
  #isHidden = false;
  #isForgotten = false;
  #context;
  #close;
  #events;
  #files;

  /** @type {api.Outbox} */
  outbox = {
    list: () => {
      const { replica, schema } = this.#context;
      return (this.#isHidden ? [] : listOf(replica, this.#entries())).map((item) => {
        return { ...item, writes: item.writes.map((edit) => schema.showEdit(edit)) };
      });
    },
    subscribe: (listener) => this.#watch(listener, () => this.outbox.list(), summaryOfList),
    retry: async (id, mend) => {
      this.#checkWritable();
      const { replica, schema } = this.#context;
      await retry(replica, this.#source.view, id, schema.guardMend(mend));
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
    this.#events = new Events(context);
    this.#files = new FileCache(context, this.#source.view);
    this.sync = new Sync(context, () => this.#changed(false));
    context.replica.listen((tables, changes) => {
      // Another tab has erased the copy or migrated it, and this one must not write to it again.
      const reason = supersededError(context.replica, context.options.version ?? 1);
      if (reason && !context.signal.aborted) close(false, reason).catch(console.error);
      const showsRows = (/** @type {string} */ name) => /^(outbox|rows .*)$/.test(name);
      this.#changed([...tables].some(showsRows), changes ?? null);
      this.#announce();
    });
    const { onProgress } = context.options;
    if (!onProgress) return;
    const report = (/** @type {api.Progress | null} */ progress) => {
      if (progress) callSafely(() => onProgress(progress));
    };
    this.#watch(
      report,
      () => this.status.progress,
      (progress) => progress,
    );
  }

  /** @returns {api.Status} */
  get status() {
    const unsent = this.#entries()
      .filter((entry) => entry.state !== "applied")
      .reduce((count, entry) => count + entry.writes.length, 0);
    const { subscriptions, signal } = this.#context;
    if (!signal.aborted) return { ...this.sync.link, unsent, progress: subscriptions.progress() };
    const reason = reasonOf(signal);
    const error = reason.code === "closed" ? null : reason;
    return { connection: "closed", error, unsent, progress: null };
  }

  /**
   * @param {string} name
   * @returns {any}
   */
  collection(name) {
    const collection = this.#collections.get(name) ?? this.#makeCollection(name);
    this.#collections.set(name, collection);
    return collection;
  }

  /**
   * @param {string} name
   * @param {unknown} [params]
   */
  follow(name, params) {
    throwIfAborted(this.#context.signal);
    return this.#context.subscriptions.follow(name, params);
  }

  /**
   * @template Result
   * @param {(tx: api.Transaction) => Result | Promise<Result>} edit
   * @returns {Promise<Result>}
   */
  async transaction(edit) {
    this.#checkWritable();
    const { replica, schema } = this.#context;
    const unsent = [...unsentOf(replica), ...this.#saving];
    const draft = new Draft(this.#source);
    let result;
    try {
      result = edit({ collection: (name) => schema.guard(name, draft.collection(name)) });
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
    queueMicrotask(() => this.#announce());
    return this.#events.on(event, listener);
  }

  reconnect() {
    this.sync.reconnect();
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
      () => copyFiles(...writes.map(({ data }) => data)),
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
    throwIfAborted(this.#context.signal);
    if (this.#isHidden) {
      throw new FieldSpaceError("caller_changed", "Another user has logged in. Connect again.");
    }
  }

  /**
   * @param {string} name
   * @returns {api.Collection<any>}
   */
  #makeCollection(name) {
    this.#describe(name);
    const shown = new Shown(
      () => this.#view(name),
      (row) => this.#context.schema.show(name, row),
    );
    this.#shown.set(name, shown);
    const realId = (/** @type {string | number} */ id) => this.#source.realId(String(id));
    /**
     * @template Result
     * @param {(rows: api.TransactionCollection<any>) => Result} edit
     */
    const alone = (edit) => this.transaction((tx) => edit(tx.collection(name)));
    return {
      all: () => shown.all(),
      get: (id) => shown.get(realId(id)),
      snapshot: () => shown.snapshot(),
      subscribe: (listener) => {
        checkListener(listener);
        return this.#watch(
          () => listener(shown.all()),
          () => shown.version,
          Number,
        );
      },
      subscribeChanges: (listener) => this.#subscribeChanges(shown, listener),
      state: (id) => this.#state(name, id),
      create: (values) => alone((rows) => rows.create(values)),
      update: (id, values, options) => alone((rows) => rows.update(id, values, options)),
      delete: (id, options) => alone((rows) => rows.delete(id, options)),
      call: (id, action, body, options) => alone((rows) => rows.call(id, action, body, options)),
      file: (id, field) => /** @type {Promise<any>} */ (this.#files.get(name, id, field)),
      newId: () => newId(name, this.#describe(name)),
    };
  }

  /** @param {string} name */
  #describe(name) {
    const { replica, schema, subscriptions } = this.#context;
    const known = [...subscriptions.known(), ...this.#shown.keys()];
    const declared = schema.describe(name);
    if (declared || known.includes(name)) {
      return replica.table("collections").get(name) ?? declared ?? UNDESCRIBED;
    }
    const names = [...new Set([...known, ...schema.names])].join(", ");
    throw invalid(`${name} is not among the collections that connect() was given: ${names}.`);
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
    view = new View(this.#isHidden ? new Map() : this.#context.replica.table(`rows ${name}`));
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
   * @param {Shown} shown
   * @param {(changes: api.RowChange[]) => void} listener
   */
  #subscribeChanges(shown, listener) {
    checkListener(listener);
    /** @type {api.RowChange[]} A listener may edit, and the next must still hear all in order. */
    const queue = [];
    const stops = [
      shown.watch(queue),
      this.#observe(() => queue.length && listener(queue.splice(0))),
    ];
    return () => stops.forEach((stop) => stop());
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

  /**
   * @param {boolean} hasRows Whether rows may have changed, and not just the status.
   * @param {api.Change[] | null} changes What has been stored, or null if that could be anything.
   */
  #changed(hasRows, changes = []) {
    const { connection } = this.sync.link;
    // Once another user is known to be here, only the first one's return shows their rows again.
    const isBack = connection === "live" || connection === "polling";
    const isAway = connection === "caller_changed" || (this.#isHidden && !isBack);
    const isHidden = isAway || this.#isForgotten;
    const stored = isHidden === this.#isHidden ? changes : null;
    this.#isHidden = isHidden;
    if (hasRows || !stored) {
      this.#views.clear();
      for (const [name, shown] of this.#shown)
        shown.update(stored ? idsIn(stored, name) : undefined);
    }
    for (const observer of this.#observers) callSafely(observer);
  }

  #announce() {
    if (!this.#isHidden && !this.#context.signal.aborted) this.#events.announce();
  }
}

/**
 * List the stored rows of a collection that some changes are about.
 * @param {api.Change[]} changes
 * @param {string} name
 */
function idsIn(changes, name) {
  const table = `rows ${name}`;
  return changes.filter((change) => change[0] === table).map(([, id]) => id);
}

/** @param {api.Status} status */
function summaryOfStatus({ connection, unsent, error, progress }) {
  return [connection, unsent, error?.message, progress];
}

/** @param {api.OutboxItem[]} list */
function summaryOfList(list) {
  return list.map(({ error, ...item }) => [item, error?.message]);
}
