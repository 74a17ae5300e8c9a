// Follows the parts of a collection that TanStack DB's live queries need, in a few subscriptions.

/** @import { Filter } from "./tanstack-filters.js" */
/** @import { Database, Following } from "./types.js" */
/** @typedef {{ filter: Filter, resolve(): void, reject(error: unknown): void }} Demand */
/** @typedef {{ filter: Filter, isReady: boolean, release(): void }} Subset */

/** A client has 100 subscriptions in all. Beyond this many, a collection's are merged. */
const MAX_SUBSETS = 8;
/** Each sync request repeats the values. Beyond this many, the whole collection is followed. */
const MAX_VALUES = 500;

/**
 * Stands for no filter. It has one value, so that it is counted and compared like the others.
 * @type {Filter}
 */
const EVERYTHING = { field: "", values: [true] };

export class Subsets {
  /** @type {Map<object, Demand>} */
  #demands = new Map();
  /** @type {Subset[]} Newest first. */
  #subsets = [];
  #isScheduled = false;
  /** @type {(() => void) | undefined} */
  #stopListening;
  #db;
  #name;

  /**
   * @param {Database} db
   * @param {string} name
   */
  constructor(db, name) {
    this.#db = db;
    this.#name = name;
  }

  /**
   * Follow the rows that pass the filter. Resolves when they show, or the server is out of reach.
   * @param {object} key Names this demand for `unload()`.
   * @param {Filter} filter
   * @returns {true | Promise<void>} True if they show already.
   */
  load(key, filter = EVERYTHING) {
    /** @type {Promise<void>} */
    const loaded = new Promise((resolve, reject) => {
      this.#demands.set(key, { filter, resolve, reject });
    });
    this.#schedule();
    if (!this.#isLoaded(filter)) return loaded;
    this.#demands.get(key)?.resolve();
    return true;
  }

  /** @param {object} key */
  unload(key) {
    this.#demands.get(key)?.resolve();
    this.#demands.delete(key);
    this.#schedule();
  }

  unloadAll() {
    for (const key of this.#demands.keys()) this.unload(key);
  }

  /** Update once for the calls of one turn, so that a query that replaces another keeps its rows. */
  #schedule() {
    if (this.#isScheduled) return;
    this.#isScheduled = true;
    Promise.resolve().then(() => {
      this.#isScheduled = false;
      this.#update();
    });
  }

  #update() {
    const isOutOfReach = !["connecting", "live", "polling"].includes(this.#db.status.connection);
    const wanted = this.#wanted();
    this.#followMissing(wanted);
    this.#releaseNeedless(wanted);
    for (const { filter, resolve } of this.#demands.values()) {
      if (isOutOfReach || this.#isLoaded(filter)) resolve();
    }
    if (this.#subsets.length) {
      this.#stopListening ??= this.#db.on("status", () => this.#schedule());
    } else {
      this.#stopListening?.();
      this.#stopListening = undefined;
    }
  }

  /** Return the demands' filters, or EVERYTHING alone if one needs it or they are too long. */
  #wanted() {
    const filters = Array.from(this.#demands.values(), ({ filter }) => filter);
    const isWhole = filters.includes(EVERYTHING) || countValues(merged(filters)) > MAX_VALUES;
    return isWhole ? [EVERYTHING] : filters;
  }

  /** @param {Filter[]} wanted */
  #followMissing(wanted) {
    const followed = this.#subsets.map(({ filter }) => filter);
    /** @type {Filter[]} */
    const missing = [];
    for (const filter of wanted) {
      const rest = without(filter, [...followed, ...missing]);
      if (rest.values.length) missing.push(rest);
    }
    if (!missing.length) return;
    const all = [...this.#needed(wanted).map(({ filter }) => filter), ...missing];
    const fits = all.length <= MAX_SUBSETS && countValues(all) <= MAX_VALUES;
    for (const filter of fits ? missing : merged(wanted)) this.#follow(filter);
  }

  /** @param {Filter} filter */
  async #follow(filter) {
    const { field, values } = filter;
    // Sorted, so that the same query finds its stored subscription after a restart.
    const params = field ? { [`in_${field}`]: [...values].sort() } : undefined;
    /** @type {Following | undefined} */
    let following;
    const subset = { filter, isReady: false, release: () => following?.release() };
    this.#subsets.unshift(subset);
    try {
      following = this.#db.follow(this.#name, params);
      await following.ready;
      subset.isReady = true;
    } catch (error) {
      if (this.#subsets.includes(subset)) this.#fail(subset, error);
    }
    this.#schedule();
  }

  /**
   * Give the error to the demands that were waiting for this subset, and forget them.
   * @param {Subset} subset
   * @param {unknown} error
   */
  #fail(subset, error) {
    this.#release(subset);
    for (const [key, { filter, reject }] of this.#demands) {
      if (!overlaps(subset.filter, filter) || this.#isLoaded(filter)) continue;
      this.#demands.delete(key);
      reject(error);
    }
  }

  /**
   * Releasing drops rows from the device, so loaded ones stay while they could not be loaded again.
   * @param {Filter[]} wanted
   */
  #releaseNeedless(wanted) {
    const canLoadAgain = ["live", "polling"].includes(this.#db.status.connection);
    const needed = this.#needed(wanted);
    for (const subset of this.#subsets) {
      if (!needed.includes(subset) && (canLoadAgain || !subset.isReady)) this.#release(subset);
    }
  }

  /** @param {Subset} subset */
  #release(subset) {
    this.#subsets = this.#subsets.filter((other) => other !== subset);
    subset.release();
  }

  /**
   * List the subsets that have wanted rows which no newer one has taken over.
   * @param {Filter[]} wanted
   */
  #needed(wanted) {
    const filters = merged(wanted);
    /** @type {Subset[]} */
    const needed = [];
    for (const subset of this.#subsets) {
      // Rows that show are taken over only by a subset that has loaded.
      const newer = needed.filter(({ isReady }) => isReady || !subset.isReady);
      const taken = newer.map(({ filter }) => filter);
      if (filters.some((one) => overlaps(subset.filter, without(one, taken)))) needed.push(subset);
    }
    return needed;
  }

  /** @param {Filter} filter */
  #isLoaded(filter) {
    const loaded = this.#subsets.filter(({ isReady }) => isReady).map((subset) => subset.filter);
    return loaded.some(isEverything) || !without(filter, loaded).values.length;
  }
}

/** @param {Filter} filter */
function isEverything({ field }) {
  return field === EVERYTHING.field;
}

/**
 * Return the filter less the values that the others name.
 * @param {Filter} filter
 * @param {Filter[]} others
 * @returns {Filter}
 */
function without({ field, values }, others) {
  const rest = new Set(values);
  for (const other of others) {
    if (other.field === field) other.values.forEach((value) => rest.delete(value));
  }
  return { field, values: [...rest] };
}

/**
 * Whether one filter is known to have some of the other's rows.
 * @param {Filter} one
 * @param {Filter} other
 */
function overlaps(one, other) {
  if (!other.values.length) return false;
  if (isEverything(one) || isEverything(other)) return true;
  return without(other, [one]).values.length < new Set(other.values).size;
}

/**
 * Return one filter for each field, with the values of all that field's.
 * @param {Filter[]} filters
 * @returns {Filter[]}
 */
function merged(filters) {
  const given = filters.filter(({ values }) => values.length);
  return Array.from(new Set(given.map(({ field }) => field)), (field) => {
    const values = given.flatMap((filter) => (filter.field === field ? filter.values : []));
    return { field, values: [...new Set(values)] };
  });
}

/** @param {Filter[]} filters */
function countValues(filters) {
  return filters.reduce((count, { values }) => count + values.length, 0);
}
