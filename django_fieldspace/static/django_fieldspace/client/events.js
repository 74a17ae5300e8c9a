// Tells the application's listeners of rejected edits and refused subscriptions, once each.

import { fromStored, invalid } from "./errors.js";
import { subscriptionOf } from "./keys.js";
import { editsOf } from "./mending.js";
import { inOrder } from "./outbox.js";

/** @import { Context } from "./sync.js" */
/** @import { Refusal, Rejection } from "./types.js" */

export class Events {
  /** @type {Record<"rejected" | "refused", Set<(detail: any) => void>>} */
  #listeners = { rejected: new Set(), refused: new Set() };
  /** @type {Set<string>} The rejected entries that this tab's listeners have had. */
  #announced = new Set();
  /** @type {Set<string>} The refused subscriptions that this tab's listeners have had. */
  #refused = new Set();
  #context;

  /** @param {Context} context */
  constructor(context) {
    this.#context = context;
  }

  /**
   * @param {"rejected" | "refused"} event
   * @param {(detail: any) => void} listener
   */
  on(event, listener) {
    if (!Object.hasOwn(this.#listeners, event)) {
      throw invalid(`The events are status and rejected, as well as refused. ${event} is none.`);
    }
    this.#listeners[event].add(listener);
    return () => void this.#listeners[event].delete(listener);
  }

  announce() {
    this.#announceRejections();
    this.#announceRefusals();
  }

  /** Announce each rejection once, even if no page listens until after a reload. */
  #announceRejections() {
    const { replica, schema } = this.#context;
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
      const writes = editsOf(entry).map((edit) => schema.showEdit(edit));
      this.#emit("rejected", { id: entry.id, writes, error: fromStored(entry.error) });
    }
  }

  #announceRefusals() {
    const { replica, subscriptions } = this.#context;
    const refused = replica.table("refused");
    for (const key of this.#refused) if (!refused.has(key)) this.#refused.delete(key);
    if (!this.#listeners.refused.size) return;
    for (const key of subscriptions.own()) {
      const error = refused.get(key);
      if (!error || this.#refused.has(key)) continue;
      this.#refused.add(key);
      this.#emit("refused", { params: {}, ...subscriptionOf(key), error: fromStored(error) });
    }
  }

  /**
   * @param {"rejected" | "refused"} event
   * @param {Rejection | Refusal} detail
   */
  #emit(event, detail) {
    for (const listener of this.#listeners[event]) callSafely(() => listener(detail));
  }
}

/** @param {unknown} listener */
export function checkListener(listener) {
  if (typeof listener !== "function")
    throw invalid(`A listener is a function, unlike ${listener}.`);
}

/**
 * Call a listener and log its error, which must not stop the other listeners, or the syncing.
 * @param {() => void} listener
 */
export function callSafely(listener) {
  try {
    listener();
  } catch (error) {
    console.error(error);
  }
}
