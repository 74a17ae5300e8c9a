// Checks the application's edits, and makes the writes of one outbox entry from them.

import { FieldSpaceError, invalid } from "./errors.js";
import { awaitsId } from "./outbox.js";
import { LOCAL, isObject, isOwnField, mapStrings, mentions, pick, same, uuid } from "./values.js";
import { View } from "./view.js";

/** @import { Write } from "./outbox.js" */
/** @import { Description } from "./replica.js" */
/** @import { Fields, Row, TransactionCollection } from "./types.js" */

/**
 * What a draft needs to know of the database.
 * @typedef {object} Source
 * @property {(name: string) => Description} describe
 * @property {(name: string) => View} view
 * @property {(id: string) => string} realId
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
      update: (id, values) => this.#update(name, id, values),
      delete: (id) => this.#delete(name, id),
    };
  }

  /**
   * @param {string} collection
   * @param {Fields} values
   */
  #create(collection, values) {
    const about = this.#source.describe(collection);
    const data = this.#clean(collection, values);
    const mustBeNew = values.id !== undefined && values.id !== null;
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
   */
  #update(collection, given, values) {
    const about = this.#source.describe(collection);
    const row = this.#find(collection, given);
    const cleaned = this.#clean(collection, values);
    if (values.id !== undefined && this.#source.realId(String(values.id)) !== row.id) {
      throw invalid(`The id of a record of ${collection} cannot be changed.`);
    }
    const data = pick(cleaned, (name, value) => {
      return value instanceof Blob ? value !== row[name] : !same(value, row[name]);
    });
    if (Object.keys(data).length) {
      const base = pick(row, (name) => name in data);
      this.#add({ action: "update", collection, id: row.id, data, base, about });
    }
    return this.#find(collection, row.id);
  }

  /**
   * @param {string} collection
   * @param {string | number} given
   */
  #delete(collection, given) {
    const about = this.#source.describe(collection);
    const row = this.#find(collection, given);
    const base = pick(row, isOwnField);
    this.#add({ action: "delete", collection, id: row.id, data: {}, base, about });
  }

  /** @param {Write} write */
  #add(write) {
    if (!this.isOpen) throw invalid("This transaction has ended. Await its edits inside it.");
    const writes = [...this.writes, write];
    if (writes.length > 1 && writes.some(hasFiles)) {
      throw invalid("A file cannot be sent with other edits. Add it after the transaction.");
    }
    const waiting = this.writes.filter(awaitsId);
    const parent = waiting.find(({ id }) => mentions([write.id, write.data], id));
    if (parent) {
      throw invalid(
        `The server assigns the ids of ${parent.collection}, so a transaction cannot refer to ` +
          "one that it creates. Create the record first, or give its model a UUID as sync_key.",
      );
    }
    this.writes = writes;
  }

  /** @param {string} collection */
  #view(collection) {
    const view = new View(this.#source.view(collection));
    for (const write of this.writes) {
      if (write.collection === collection) view.lay(write);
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
    throw new FieldSpaceError(
      "not_found",
      `There is no record of ${collection} with the id ${id}.`,
    );
  }

  /**
   * The values as the server will get them.
   * @param {string} collection
   * @param {unknown} values
   */
  #clean(collection, values) {
    if (!isObject(values)) throw invalid(`Give the values for ${collection} as an object.`);
    const { files } = this.#source.describe(collection);
    const uploads = pick(values, (name, value) => files.includes(name) && value instanceof Blob);
    const others = pick(values, (name) => isOwnField(name) && !Object.hasOwn(uploads, name));
    return { ...mapStrings(asJson(collection, others), this.#source.realId), ...uploads };
  }
}

/** @param {Write} write */
export function hasFiles(write) {
  return Object.values(write.data).some((value) => value instanceof Blob);
}

/**
 * `JSON.stringify()` alone would send some values as null or {}, and say nothing.
 * @param {string} collection
 * @param {Fields} values
 */
function asJson(collection, values) {
  const text = JSON.stringify(values, function (name, value) {
    if (value === null && this[name] instanceof Date) value = this[name]; // It is an invalid one.
    if (value instanceof Blob) throw invalid(`${name} is not a file field of ${collection}.`);
    const isScalar = Number.isFinite(value) || ["string", "boolean"].includes(typeof value);
    if (isScalar || Array.isArray(value) || isObject(value)) return value;
    if (value === null || value === undefined) return value;
    throw invalid(`The value of ${name} in ${collection} cannot be sent as JSON: ${String(value)}`);
  });
  return JSON.parse(text);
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
  return about.id === "uuid" ? id.toLowerCase() : id;
}
