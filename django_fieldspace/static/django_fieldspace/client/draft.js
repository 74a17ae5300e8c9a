// Turns the application's edits into the writes of one outbox entry.

import { routeOf, unknownAction } from "./calls.js";
import { FieldSpaceError, invalid } from "./errors.js";
import { cleanJson, cleanValues, requireExact, requireKnownOptions } from "./inputs.js";
import { awaitsId, changesOf, refersTo, sameRecord } from "./outbox.js";
import { LOCAL, isObject, isOwnField, mapStrings, pick, same, uuid } from "./values.js";
import { View } from "./view.js";

/** @import { Description } from "./collections.js" */
/** @import { Write } from "./outbox.js" */
/** @import { CallOptions, EditOptions, Fields, Row, TransactionCollection } from "./types.js" */

/**
 * What a draft needs to know of the database.
 * @typedef {object} Source
 * @property {(name: string) => Description} describe
 * @property {() => boolean} isDescribed Whether the server has answered since this tab opened.
 * @property {(name: string) => View} view
 * @property {(id: string) => string} realId
 * @property {() => Write[]} pending The outbox's writes, in order.
 * @property {WeakMap<Fields, Fields>} savedOn What has been saved on each `base` that was given.
 */

const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i;

/**
 * @param {string} name
 * @param {Description} about
 */
export function newId(name, about) {
  if (about.id === "client") throw invalid(`A new record of ${name} needs an id of your choosing.`);
  return about.id === "server" ? LOCAL + uuid() : uuid();
}

export class Draft {
  /** @type {Write[]} */
  writes = [];
  /** @type {Map<Fields, Fields>} To be added to `savedOn` once the writes are stored. */
  savedOn = new Map();
  isOpen = true;
  #source;

  /** @param {Source} source */
  constructor(source) {
    this.#source = source;
  }

  /**
   * @param {string} name
   * @returns {TransactionCollection<any>}
   */
  collection(name) {
    this.#source.describe(name);
    return {
      all: () => this.#view(name).all(),
      get: (id) => this.#view(name).get(this.#source.realId(String(id))),
      create: (values) => this.#create(name, values),
      update: (id, values, options = {}) => this.#update(name, id, values, options),
      delete: (id, options = {}) => this.#delete(name, id, options),
      call: (id, action, body, options = {}) => this.#call(name, id, action, body, options),
    };
  }

  /**
   * @param {string} collection
   * @param {Fields} values
   */
  #create(collection, values) {
    const data = this.#clean(collection, values);
    requireExact(collection, data, {});
    const mustBeNew = values.id !== undefined && values.id !== null;
    let about = this.#source.describe(collection);
    // Until the server has described the collection, the application is trusted with its ids.
    const isChosen = mustBeNew && !String(values.id).startsWith(LOCAL);
    if (!about.path && isChosen) about = { ...about, id: "client" };
    const id = mustBeNew ? checkedId(collection, about, values.id) : newId(collection, about);
    if (this.#view(collection).get(this.#source.realId(id))) {
      throw invalid(`There is already a record of ${collection} with the id ${id}.`);
    }
    this.#add({ action: "create", collection, id, data, base: {}, about, mustBeNew });
    return this.#find(collection, id);
  }

  /**
   * @param {string} collection
   * @param {string | number} given
   * @param {Fields} values
   * @param {EditOptions} options
   */
  #update(collection, given, values, options) {
    const about = this.#source.describe(collection);
    const row = this.#find(collection, given);
    const cleaned = this.#clean(collection, values);
    if (values.id !== undefined && this.#source.realId(String(values.id)) !== row.id) {
      throw invalid(`The id of a record of ${collection} cannot be changed.`);
    }
    const seen = this.#seen(collection, row, options, "update()");
    // A value that was saved on this base before may have been rejected or discarded since.
    const saved = this.#savedOn(options.base);
    const data = pick(cleaned, (name, value) => {
      return !same(value, seen[name]) || (name in saved && !same(value, row[name]));
    });
    if (Object.keys(data).length) {
      requireExact(collection, data, seen);
      const unchanged = pick(cleaned, (name) => !(name in data) && !about.files.includes(name));
      const base = pick(seen, (name) => name in data);
      this.#addOn(options, {
        action: "update",
        collection,
        id: row.id,
        data,
        base,
        about,
        unchanged,
      });
    }
    return this.#find(collection, row.id);
  }

  /**
   * @param {string} collection
   * @param {string | number} given
   * @param {EditOptions} options
   */
  #delete(collection, given, options) {
    const about = this.#source.describe(collection);
    const row = this.#find(collection, given);
    const base = pick(this.#seen(collection, row, options, "delete()"), isOwnField);
    this.#addOn(options, { action: "delete", collection, id: row.id, data: {}, base, about });
  }

  /**
   * @param {string} collection
   * @param {string | number} given
   * @param {string} name
   * @param {Fields | undefined} body
   * @param {CallOptions} options
   */
  #call(collection, given, name, body, options) {
    const { describe, isDescribed, realId } = this.#source;
    const about = describe(collection);
    if (typeof name !== "string") throw invalid(`Give call() an action's name, and not ${name}.`);
    // A description from an earlier visit may lack an action that the server has gained since.
    if (about.path && isDescribed() && !routeOf(about, name)) {
      throw unknownAction(collection, about, name);
    }
    const row = this.#find(collection, given);
    requireKnownOptions("call()", options, ["optimistic"]);
    const data = mapStrings(cleanJson(`the body of ${name}`, body ?? {}), realId);
    const shown = cleanJson(`the optimistic values of ${name}`, options.optimistic ?? {});
    const optimistic = mapStrings(pick(shown, isOwnField), realId);
    const base = pick(row, (field) => field in optimistic);
    this.#add({ action: "call", collection, id: row.id, name, data, optimistic, base, about });
    return this.#find(collection, row.id);
  }

  /**
   * Return the record as the user saw it: `base` and what they have saved on it, or else the row.
   * @param {string} collection
   * @param {Row} row
   * @param {EditOptions} options
   * @param {string} whose
   * @returns {Fields}
   */
  #seen(collection, row, options, whose) {
    if (typeof options === "number") return row; // The index, in `ids.map(tasks.delete)`.
    requireKnownOptions(whose, options, ["base"]);
    const { base } = options;
    if (base === undefined) return row;
    if (!isObject(base) || this.#source.realId(String(base.id ?? row.id)) !== row.id) {
      throw invalid(`base must be the record of ${collection} with the id ${row.id}, as it was.`);
    }
    const saved = pick(this.#savedOn(base), (name) => !same(row[name], base[name]));
    return mapStrings({ ...row, ...base, ...saved }, this.#source.realId);
  }

  /**
   * @param {Fields | undefined} base
   * @returns {Fields}
   */
  #savedOn(base) {
    return base ? { ...this.#source.savedOn.get(base), ...this.savedOn.get(base) } : {};
  }

  /**
   * Add a write. What this outbox has changed since its `base` was read is no conflict.
   * @param {EditOptions} options
   * @param {Write} write
   */
  #addOn({ base }, write) {
    const earlier = base ? [...this.#source.pending(), ...this.writes] : [];
    for (const own of earlier.filter((other) => sameRecord(write, other))) {
      const isBeneath = (/** @type {string} */ name) => same(own.base[name], write.base[name]);
      Object.assign(
        write.base,
        pick(changesOf(own), (name) => name in write.base && isBeneath(name)),
      );
    }
    this.#add(write);
    if (base) this.savedOn.set(base, { ...this.savedOn.get(base), ...write.data });
  }

  /** @param {Write} write */
  #add(write) {
    if (!this.isOpen) throw invalid("This transaction has ended. Await its edits inside it.");
    const parent = this.writes.filter(awaitsId).find((created) => refersTo([write], [created]));
    if (parent) {
      throw invalid(
        `The server assigns the ids of ${parent.collection}, so a transaction cannot refer to ` +
          "one that it creates. Create the record first, or give its model a UUID as sync_key.",
      );
    }
    this.writes = [...this.writes, write];
  }

  /** @param {string} collection */
  #view(collection) {
    const view = new View(this.#source.view(collection));
    for (const write of this.writes) {
      if (write.collection === collection) view.applyPending(write);
    }
    return view;
  }

  /**
   * @param {string} collection
   * @param {string | number} id
   * @returns {Row}
   */
  #find(collection, id) {
    const row = this.#view(collection).get(this.#source.realId(String(id)));
    if (row) return row;
    throw noRecord(collection, id);
  }

  /**
   * @param {string} collection
   * @param {unknown} values
   * @returns {Fields}
   */
  #clean(collection, values) {
    const cleaned = cleanValues(collection, this.#source.describe(collection), values);
    return mapStrings(cleaned, this.#source.realId);
  }
}

/**
 * @param {string} collection
 * @param {unknown} id
 */
export function noRecord(collection, id) {
  return new FieldSpaceError("not_found", `There is no record of ${collection} with the id ${id}.`);
}

/**
 * @param {string} collection
 * @param {Description} about
 * @param {unknown} given
 */
function checkedId(collection, about, given) {
  const id = String(given);
  if (about.id === "server" && !id.startsWith(LOCAL)) {
    throw invalid(`The server assigns the ids of ${collection}. Leave it out, or use newId().`);
  }
  if (about.id === "uuid" && !UUID.test(id)) {
    throw invalid(`The ids of ${collection} are UUIDs, and ${id} is not one.`);
  }
  if (typeof given === "object" || /^\.{0,2}$|\//.test(id)) {
    throw invalid(`${JSON.stringify(given)} cannot be an id, since it must be one step of a URL.`);
  }
  requireExact(collection, { id: given }, {});
  return about.id === "uuid" ? id.toLowerCase() : id;
}
