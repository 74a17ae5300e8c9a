// What `connect()` returns: collections to read and edit, and news of how syncing goes.

import { Draft, newId } from "./draft.js";
import { FieldSpaceError, fromStored, invalid } from "./errors.js";
import { enqueue, entriesOf, realId, unsentOf } from "./outbox.js";
import { Sync } from "./sync.js";
import { same, uuid } from "./values.js";
import { View } from "./view.js";

/** @import { Source } from "./draft.js" */
/** @import { Entry } from "./outbox.js" */
/** @import { Description } from "./replica.js" */
/** @import { Context } from "./sync.js" */
/** @import * as api from "./types.js" */

/** @implements {api.Database} */
export class Database {
  /** @type {Set<Entry>} Edits that show already, while the store is saving them. */
  #saving = new Set();
  /** @type {Map<string, View>} */
  #views = new Map();
  /** @type {Set<() => void>} Each tells one listener, if what it listens to has changed. */
  #observers = new Set();
  /** @type {Set<(rejection: api.Rejection) => void>} */
  #rejectionListeners = new Set();
  /** @type {Set<string>} */
  #announced = new Set();
  /** @type {Source} */
  #source = {
    describe: (name) => this.#describe(name),
    view: (name) => this.#view(name),
    realId: (id) => realId(this.#context.replica, id),
  };
  #isHidden = false;
  #isForgotten = false;
  #context;
  #descriptions;
  #close;

  /**
   * @param {Context} context
   * @param {Map<string, Description>} descriptions
   * @param {(forget: boolean) => Promise<void>} close
   */
  constructor(context, descriptions, close) {
    this.#context = context;
    this.#descriptions = descriptions;
    this.#close = close;
    this.sync = new Sync(context, () => this.#changed(false));
    context.replica.listen((tables) => {
      // Another tab has erased the store, and this one must not fill it again.
      const isErased = !context.replica.table("collections").size;
      if (isErased && !context.signal.aborted) this.close().catch(console.error);
      this.#changed([...tables].some((name) => name === "outbox" || name.startsWith("rows ")));
      this.#announceRejections();
    });
  }

  /** @returns {api.Status} */
  get status() {
    const unsent = this.#entries()
      .filter((entry) => entry.state !== "applied")
      .reduce((count, entry) => count + entry.writes.length, 0);
    if (this.#context.signal.aborted) return { connection: "closed", error: null, unsent };
    return { ...this.sync.link, unsent };
  }

  /**
   * @param {string} name
   * @returns {api.Collection<any>}
   */
  collection(name) {
    const about = this.#describe(name);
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
      update: (id, values) => alone((rows) => rows.update(id, values)),
      delete: (id) => alone((rows) => rows.delete(id)),
      newId: () => newId(name, about),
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
   * @param {"status" | "rejected"} event
   * @param {(news: any) => void} listener
   */
  on(event, listener) {
    checkListener(listener);
    if (event === "status") return this.#onStatus(listener);
    if (event !== "rejected")
      throw invalid(`The events are status and rejected, and not ${event}.`);
    this.#rejectionListeners.add(listener);
    queueMicrotask(() => this.#announceRejections());
    return () => void this.#rejectionListeners.delete(listener);
  }

  settled() {
    return this.sync.settled();
  }

  async close({ forget = false } = {}) {
    this.#isForgotten ||= forget;
    await this.#close(forget);
    this.#changed(true);
  }

  /**
   * @param {Draft} draft
   * @param {Set<string>} beneath
   */
  async #save({ writes }, beneath) {
    const { replica } = this.#context;
    this.#checkWritable();
    /** @type {Entry} */
    const entry = { id: uuid(), order: Infinity, key: "", state: "queued", writes };
    const saved = replica.change(() => enqueue(replica, entry, beneath));
    this.#saving.add(entry);
    this.#changed(true);
    try {
      await saved;
    } finally {
      this.#saving.delete(entry);
      this.#changed(true);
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
    const about = this.#descriptions.get(name);
    if (about) return about;
    const known = [...this.#descriptions.keys()].join(", ");
    throw invalid(`${name} is not among the collections that connect() was given: ${known}.`);
  }

  #entries() {
    const { replica } = this.#context;
    const saving = [...this.#saving].filter((entry) => !replica.table("outbox").has(entry.id));
    return [...entriesOf(replica), ...saving];
  }

  /** @param {string} name */
  #view(name) {
    let view = this.#views.get(name);
    if (view) return view;
    view = new View(this.#isHidden ? new Map() : this.#context.replica.table(`rows ${name}`));
    for (const write of this.#isHidden ? [] : this.#entries().flatMap((entry) => entry.writes)) {
      if (write.collection === name) view.lay(write);
    }
    this.#views.set(name, view);
    return view;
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

  /** @param {(status: api.Status) => void} listener */
  #onStatus(listener) {
    /** @type {unknown} */
    let last;
    return this.#observe(() => {
      const { status } = this;
      const summary = [status.connection, status.unsent, status.error?.message];
      if (same(summary, last)) return;
      last = summary;
      listener(status);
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

  /** A rejection stays in the store until a listener has had it. */
  #announceRejections() {
    const { replica, signal } = this.#context;
    if (!this.#rejectionListeners.size || this.#isHidden || signal.aborted) return;
    for (const [key, { writes, error }] of replica.table("rejections")) {
      if (this.#announced.has(key)) continue;
      this.#announced.add(key);
      for (const listener of this.#rejectionListeners) {
        callSafely(() => listener({ writes, error: fromStored(error) }));
      }
      replica.change(() => [["rejections", key, undefined]]).catch(console.error);
    }
  }
}

/** @param {unknown} listener */
function checkListener(listener) {
  if (typeof listener !== "function")
    throw invalid(`A listener is a function, unlike ${listener}.`);
}

/**
 * A mistake in one listener must not stop the others, or the syncing.
 * @param {() => void} listener
 */
function callSafely(listener) {
  try {
    listener();
  } catch (error) {
    console.error(error);
  }
}
