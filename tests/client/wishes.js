// What a simulated device has asked to follow, kept apart from the client's own account of that.

import assert from "node:assert/strict";

/** A filter is `{name, params}`. */
export class Wishes {
  /** Each filter that is followed, with its handle. One from before a restart has none. */
  #followed = new Map();
  /** The filters whose last following or release may not have reached the store. */
  #unsure = new Set();

  get filters() {
    return [...this.#followed.keys()];
  }

  has(filter) {
    return this.#followed.has(filter);
  }

  follow(db, filter) {
    const following = db.follow(filter.name, filter.params);
    following.ready.catch((error) => assert.match(error.code, /^(released|closed)$/, error));
    this.#followed.set(filter, following);
    this.#unsure.add(filter);
    return following;
  }

  release(db, filter) {
    (this.#followed.get(filter) ?? this.follow(db, filter)).release();
    this.#followed.delete(filter);
    this.#unsure.add(filter);
  }

  /** The device has settled, so its store knows of every wish. */
  confirm() {
    this.#unsure.clear();
  }

  /** Repeat only what a crash may have lost. The client must remember the rest. */
  restart(db) {
    for (const filter of this.filters) this.#followed.set(filter, null);
    for (const filter of [...this.#unsure]) {
      if (this.has(filter)) this.follow(db, filter);
      else this.release(db, filter);
    }
  }
}
