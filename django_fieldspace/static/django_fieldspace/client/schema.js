// Applies a generated schema where values pass between the application and the client.
//
// Inside the client, values have the server's form, and a record has only what was given for it.

import { invalid } from "./errors.js";
import { freeze, isInexact, isObject, isOwnField, pick, same } from "./values.js";

/** @import { Description } from "./collections.js" */
/** @import * as api from "./types.js" */
/** @import { Fields, Row } from "./types.js" */

/**
 * How a field is shown.
 * @typedef {object} Field
 * @property {unknown} [default]
 * @property {boolean} [integerKey] It names a record, or several, by a number.
 * @property {Record<string, Field>} [fields] Those of a nested serializer.
 */

/**
 * What a write may give for a field.
 * @typedef {object} Rules
 * @property {boolean} [required]
 * @property {boolean} [notNull]
 * @property {boolean} [notBlank]
 * @property {unknown[]} [choices]
 * @property {number} [minLength]
 * @property {number} [maxLength]
 */

/**
 * What the schema says of a collection. `create` and `update` are null if it does not offer them.
 * @typedef {object} Shape
 * @property {Omit<Description, "path">} description
 * @property {Record<string, Field>} fields
 * @property {Record<string, Rules> | null} create
 * @property {Record<string, Rules> | null} update
 * @property {boolean} delete
 */

/** The layout of the generated module. */
const FORMAT = 1;
/** Stands for a parameter in a collection's prefix. */
const PARAMETER = "{}";

export class Schema {
  /** @type {string[]} Without those that take a parameter, which only `describe()` knows. */
  names;
  /** @type {Record<string, Shape>} */
  #shapes;
  /** @type {Map<string, CollectionSchema | undefined>} */
  #found = new Map();

  /** @param {any} given Without one, everything passes through as it is. */
  constructor(given) {
    if (given !== undefined && (given?.format !== FORMAT || !isObject(given.collections))) {
      throw invalid(
        "schema must be the export of that name from the module that this version's " +
          "`manage.py fieldspace schema` writes.",
      );
    }
    this.#shapes = given?.collections ?? {};
    this.names = Object.keys(this.#shapes).filter((name) => !name.includes(PARAMETER));
  }

  /**
   * @param {string} name
   * @returns {Description | undefined}
   */
  describe(name) {
    return this.#find(name)?.description;
  }

  /**
   * Return a row as the application sees it. The same row gives the same object.
   * @template {Row | undefined} Given
   * @param {string} name
   * @param {Given} row
   * @returns {Given}
   */
  show(name, row) {
    return this.#find(name)?.show(row) ?? row;
  }

  /**
   * Wrap a transaction's collection, so that it checks what it is given and shows what it returns.
   * @param {string} name
   * @param {api.TransactionCollection<any>} rows
   */
  guard(name, rows) {
    return this.#find(name)?.guard(rows) ?? rows;
  }

  /**
   * @param {api.Edit} edit
   * @returns {api.Edit}
   */
  showEdit(edit) {
    const found = this.#find(edit.collection);
    if (!found || edit.action === "call") return edit;
    return { ...edit, data: freeze(found.convert(edit.data, keyAsText)) };
  }

  /**
   * @param {api.Mend | undefined} mend
   * @returns {api.Mend | undefined}
   */
  guardMend(mend) {
    if (typeof mend !== "function" || !Object.keys(this.#shapes).length) return mend;
    return (edit) => {
      const values = mend(this.showEdit(edit));
      const found = this.#find(edit.collection);
      return found && edit.action !== "call" ? found.mended(edit, values) : values;
    };
  }

  /**
   * @param {api.Options["onConflict"]} decide
   * @returns {api.Options["onConflict"]}
   */
  guardOnConflict(decide) {
    if (typeof decide !== "function" || !Object.keys(this.#shapes).length) return decide;
    return (conflict) => {
      const field = this.#find(conflict.collection)?.field(conflict.field);
      const [base, mine, theirs] = [conflict.base, conflict.mine, conflict.theirs].map((value) => {
        return convert(field, value, keyAsText);
      });
      const answer = decide({ ...conflict, base, mine, theirs });
      const toServer = (/** @type {unknown} */ value) => convert(field, value, keyAsNumber);
      return answer instanceof Promise ? answer.then(toServer) : toServer(answer);
    };
  }

  /** @param {string} name */
  #find(name) {
    if (!this.#found.has(name)) {
      const keys = Object.keys(this.#shapes);
      const key = keys.includes(name) ? name : keys.find((prefix) => fits(String(name), prefix));
      const found = key === undefined ? undefined : new CollectionSchema(name, this.#shapes[key]);
      this.#found.set(name, found);
    }
    return this.#found.get(name);
  }
}

class CollectionSchema {
  /** @type {WeakMap<Row, Row>} */
  #shown = new WeakMap();
  /** @type {WeakMap<Fields, Fields>} A draft knows a `base` by its identity. */
  #bases = new WeakMap();
  /** @type {Fields} */
  #defaults = {};
  #hasKeys;
  #name;
  #shape;

  /**
   * @param {string} name
   * @param {Shape} shape
   */
  constructor(name, shape) {
    this.#name = name;
    this.#shape = shape;
    /** @type {Description} */
    this.description = { ...shape.description, path: "" };
    this.#hasKeys = Object.values(shape.fields).some((field) => field.integerKey || field.fields);
    for (const [fieldName, field] of Object.entries(shape.fields)) {
      if ("default" in field) this.#defaults[fieldName] = field.default;
    }
  }

  /** @param {string} name */
  field(name) {
    return own(this.#shape.fields, name);
  }

  /**
   * @param {Fields} values
   * @param {(key: unknown) => unknown} convertKey
   * @returns {Fields}
   */
  convert(values, convertKey) {
    return convert(this.#shape, values, convertKey);
  }

  /**
   * @param {Row | undefined} row
   * @returns {any}
   */
  show(row) {
    const isNew = row?.last_modified === undefined;
    if (!row || !(isNew || this.#hasKeys)) return freeze(row);
    if (!this.#shown.has(row)) {
      const whole = isNew ? { ...this.#defaults, ...row } : row;
      this.#shown.set(row, /** @type {Row} */ (freeze(this.convert(whole, keyAsText))));
    }
    return this.#shown.get(row);
  }

  /**
   * @param {api.TransactionCollection<any>} rows
   * @returns {api.TransactionCollection<any>}
   */
  guard(rows) {
    return {
      all: () => rows.all().map((row) => this.show(row)),
      get: (id) => this.show(rows.get(id)),
      create: (values) => this.show(rows.create(this.#forCreate(values))),
      update: (id, values, given) => {
        const options = this.#withServerBase(given);
        const changes = this.#forUpdate(values, rows.get(id), options?.base);
        return this.show(rows.update(id, changes, options));
      },
      delete: (id, options) => {
        if (!this.#shape.delete) throw this.#notOffered("delete");
        rows.delete(id, this.#withServerBase(options));
      },
      call: (id, action, body, options) => {
        return this.show(rows.call(id, action, body, this.#forCall(options, rows.get(id))));
      },
    };
  }

  /**
   * Check and convert what a function for `retry()` has returned.
   * @param {api.Edit} edit
   * @param {Fields} values
   */
  mended({ action, data }, values) {
    if (!isObject(values)) return values;
    const rules = this.#rulesFor(action === "create" ? "create" : "update");
    return this.#checked(rules, this.convert(values, keyAsNumber), data);
  }

  /** @param {Fields} given */
  #forCreate(given) {
    const rules = this.#rulesFor("create");
    if (!isObject(given)) return given; // The draft says what is wrong.
    const values = this.convert(given, keyAsNumber);
    // A copy of another record has values that only the server sets, and perhaps newer fields.
    const isCopy = values.last_modified !== undefined;
    const kept = pick(values, (name, value) => {
      return !this.#isReadOnly(rules, name) || !(isCopy || same(value, this.#defaults[name]));
    });
    this.#checked(rules, kept, isCopy ? pick(kept, (name) => !this.field(name)) : {});
    for (const [name, { required }] of Object.entries(rules)) {
      if (required && kept[name] === undefined) throw this.#mistake(name, "needs a value");
    }
    return kept;
  }

  /**
   * @param {Fields} given
   * @param {Row | undefined} row
   * @param {Fields | undefined} base
   */
  #forUpdate(given, row, base) {
    const rules = this.#rulesFor("update");
    if (!isObject(given) || !row) return given; // The draft says what is wrong.
    const values = this.convert(given, keyAsNumber);
    const seen = { ...row, ...base };
    const isOlderCopy = values.id !== undefined && values.last_modified !== seen.last_modified;
    const kept = pick(values, (name, value) => {
      const showsDefault = row.last_modified === undefined && !Object.hasOwn(seen, name);
      if (showsDefault && same(value, this.#defaults[name])) return false;
      if (!this.#isReadOnly(rules, name) || same(value, seen[name])) return true;
      return !isOlderCopy && !same(value, row[name]);
    });
    return this.#checked(rules, kept, seen);
  }

  /**
   * @param {api.CallOptions | undefined} options
   * @param {Row | undefined} row
   */
  #forCall(options, row) {
    if (!isObject(options?.optimistic)) return options;
    for (const name of Object.keys(options.optimistic)) this.#requireKnown(name, row ?? {});
    return { ...options, optimistic: this.convert(options.optimistic, keyAsNumber) };
  }

  /** @param {api.EditOptions<any> | undefined} options */
  #withServerBase(options) {
    const given = options?.base;
    if (!isObject(given)) return options;
    const base = this.#bases.get(given) ?? {};
    this.#bases.set(given, base);
    // The read-only values of a new record were a guess, so another value is no conflict.
    const isGuess = (/** @type {string} */ name) => {
      return given.last_modified === undefined && this.#isReadOnly(this.#shape.update ?? {}, name);
    };
    const known = pick(
      given,
      (name, value) => !(isGuess(name) && same(value, this.#defaults[name])),
    );
    return { ...options, base: Object.assign(base, this.convert(known, keyAsNumber)) };
  }

  /**
   * Return the values, or throw at the first that the server is sure to refuse.
   * @param {Record<string, Rules>} rules
   * @param {Fields} values
   * @param {Fields} seen What the record has. The server takes those values back as they are.
   */
  #checked(rules, values, seen) {
    for (const [name, value] of Object.entries(values)) {
      if (value === undefined || !isOwnField(name) || same(value, own(seen, name))) continue;
      this.#requireKnown(name, seen);
      if (this.#isReadOnly(rules, name)) throw this.#mistake(name, "is read-only");
      const problem = problemWith(value, own(rules, name) ?? {});
      if (problem) throw this.#mistake(name, problem);
    }
    return values;
  }

  /**
   * @param {string} name
   * @param {Fields} seen A field that the record has is known, even if the schema is older.
   */
  #requireKnown(name, seen) {
    if (this.field(name) || Object.hasOwn(seen, name)) return;
    const known = Object.keys(this.#shape.fields).join(", ");
    throw this.#mistake(name, `is not a field. The schema has ${known}`);
  }

  /**
   * @param {Record<string, Rules>} rules
   * @param {string} name
   */
  #isReadOnly(rules, name) {
    return Boolean(this.field(name)) && !Object.hasOwn(rules, name);
  }

  /** @param {"create" | "update"} write */
  #rulesFor(write) {
    const rules = this.#shape[write];
    if (!rules) throw this.#notOffered(write);
    return rules;
  }

  /** @param {string} write */
  #notOffered(write) {
    const isReadOnly = !this.#shape.create && !this.#shape.update && !this.#shape.delete;
    return invalid(`${this.#name} ${isReadOnly ? "is read-only, and " : ""}has no ${write}().`);
  }

  /**
   * @param {string} field
   * @param {string} problem
   */
  #mistake(field, problem) {
    const error = invalid(`${field} in ${this.#name} ${problem}.`);
    return Object.assign(error, { details: { collection: this.#name, field } });
  }
}

/**
 * Say what is wrong with a value, if anything. As in DRF, space around a text does not count.
 * @param {unknown} value
 * @param {Rules} rules
 */
function problemWith(value, { notNull, notBlank, choices, minLength = 0, maxLength = Infinity }) {
  if (value === null) return notNull ? "cannot be null" : undefined;
  const bad = choices && [value].flat().find((one) => !choices.map(String).includes(String(one)));
  if (bad !== undefined) {
    return `must be one of ${JSON.stringify(choices)}, unlike "${String(bad)}"`;
  }
  if (typeof value !== "string") return undefined;
  const length = [...value.trim()].length;
  if (!length && notBlank) return "cannot be blank";
  if (length > maxLength) return `can have at most ${maxLength} characters, and has ${length}`;
  if (length && [...value].length < minLength) return `needs at least ${minLength} characters`;
  return undefined;
}

/**
 * Return a value with each of its integer keys converted.
 * @param {Field | undefined} field
 * @param {unknown} value
 * @param {(key: unknown) => unknown} convertKey
 * @returns {any}
 */
function convert(field, value, convertKey) {
  const { integerKey, fields } = field ?? {};
  if (!integerKey && !fields) return value;
  if (Array.isArray(value)) return value.map((item) => convert(field, item, convertKey));
  if (!isObject(value)) return integerKey ? convertKey(value) : value;
  const entries = Object.entries(value).map(([name, item]) => {
    return [name, convert(own(fields ?? {}, name), item, convertKey)];
  });
  return Object.fromEntries(entries);
}

/**
 * A number that may have been rounded stays one, so that writing it back is still refused.
 * @param {unknown} key
 */
function keyAsText(key) {
  const isExact = typeof key === "bigint" || (typeof key === "number" && !isInexact(key));
  return isExact ? String(key) : key;
}

/**
 * A local id stays as it is, and so does one that is too long for a number.
 * @param {unknown} key
 */
function keyAsNumber(key) {
  const number = typeof key === "string" ? Number(key) : NaN;
  return Number.isSafeInteger(number) && String(number) === key ? number : key;
}

/**
 * Whether a name is the prefix, with a value for each parameter.
 * @param {string} name
 * @param {string} prefix
 */
function fits(name, prefix) {
  const literals = prefix.split(PARAMETER).map((text) => text.replace(/\W/g, "\\$&"));
  return new RegExp(`^${literals.join("[^/]+")}$`).test(name);
}

/**
 * @template Value
 * @param {Record<string, Value>} table
 * @param {string} name
 */
function own(table, name) {
  return Object.hasOwn(table, name) ? table[name] : undefined;
}
