// Checks the values that the application gives, and converts them to what the server will get.

import { copyFile, isFile, requireReadable, takeFile } from "./blobs.js";
import { causedBy, invalid } from "./errors.js";
import { isInexact, isObject, isOwnField, leavesOf, pick, uuid } from "./values.js";

/** @import { AnyFile } from "./blobs.js" */
/** @import { Description } from "./collections.js" */
/** @import { Fields } from "./types.js" */

/** From here on JSON has an exponent, so that a number does not pass for an exact integer. */
const LEAST_WITH_EXPONENT = 1e21;

/**
 * Return a copy of the values that holds only JSON and files.
 * @param {string} collection
 * @param {Description} about
 * @param {unknown} values
 * @returns {Fields}
 */
export function cleanValues(collection, about, values) {
  if (!isObject(values)) throw invalid(`Give the values for ${collection} as an object.`);
  /** @type {Fields} */
  const uploads = {};
  for (const [name, value] of Object.entries(values)) {
    const isFileField = about.files.includes(name);
    const file = isFileField || !about.path ? takeFile(value) : undefined;
    if (file) uploads[name] = file;
    else if (isFileField && isObject(value) && "uri" in value) {
      throw invalid(`The file for ${name} in ${collection} needs a uri, a name and a type.`);
    }
  }
  const others = pick(values, (name) => isOwnField(name) && !Object.hasOwn(uploads, name));
  return { ...asJson(collection, others), ...uploads };
}

/**
 * Return a copy of an action's body, or of its optimistic values. They hold only JSON.
 * @param {string} what Names them in an error.
 * @param {unknown} values
 * @returns {Fields}
 */
export function cleanJson(what, values) {
  if (!isObject(values)) throw invalid(`Give ${what} as an object.`);
  if (leavesOf(values).some(isFile)) {
    throw invalid(`There is a file in ${what}. Put it in a file field, with update().`);
  }
  const data = asJson(what, values);
  requireExact(what, data, {});
  return data;
}

/**
 * Copy values as JSON has them, and refuse those that it would silently turn into null or {}.
 * @param {string} collection
 * @param {Fields} values
 */
function asJson(collection, values) {
  const bigint = uuid();
  const text = JSON.stringify(values, function (name, value) {
    if (value === null && this[name] instanceof Date) value = this[name]; // It is an invalid one.
    if (isFile(value)) throw invalid(`${name} is not a file field of ${collection}.`);
    if (typeof value === "bigint") return bigint + value;
    const isScalar = Number.isFinite(value) || ["string", "boolean"].includes(typeof value);
    if (isScalar || Array.isArray(value) || isObject(value)) return value;
    if (value === null || value === undefined) return value;
    throw invalid(`The value of ${name} in ${collection} cannot be sent as JSON: ${String(value)}`);
  });
  return JSON.parse(text, (_, value) => {
    const isBig = typeof value === "string" && value.startsWith(bigint);
    return isBig ? BigInt(value.slice(bigint.length)) : value;
  });
}

/**
 * Refuse to write a number that JavaScript may have rounded.
 * @param {string} collection
 * @param {Fields} data
 * @param {Fields} read What the fields held, as it was read from the server.
 */
export function requireExact(collection, data, read) {
  for (const [name, value] of Object.entries(data)) {
    const rounded = leavesOf(value)
      .filter(isInexact)
      .find((one) => Math.abs(one) < LEAST_WITH_EXPONENT || leavesOf(read[name]).includes(one));
    if (rounded === undefined) continue;
    throw invalid(
      `${name} in ${collection} holds ${rounded}, which is beyond 2^53 and may have been rounded. ` +
        "Write it as a BigInt or a string, and have the serializer show it as a string.",
    );
  }
}

/**
 * List the files among a write's values, each with its field.
 * @param {Fields} data
 * @returns {[string, AnyFile][]}
 */
export function filesIn(data) {
  return Object.entries(data).filter(([, value]) => isFile(value));
}

/** @param {{ data: Fields }} write */
export function hasFiles(write) {
  return filesIn(write.data).length > 0;
}

/**
 * Replace the files among values with copies of their bytes. A picked file only points at the disk.
 * @param {Fields[]} values Changed in place.
 */
export async function copyFiles(...values) {
  for (const data of values) {
    for (const [name, file] of filesIn(data)) data[name] = await read(name, copyFile(file));
  }
}

/**
 * Throw if a file has gone, as one that 0.2.0 queued without copying it can.
 * @param {{ data: Fields }[]} writes
 */
export async function requireReadableFiles(writes) {
  for (const [name, file] of writes.flatMap(({ data }) => filesIn(data))) {
    await read(name, requireReadable(file));
  }
}

/**
 * @template Result
 * @param {string} name
 * @param {Promise<Result>} reading
 */
function read(name, reading) {
  return reading.catch((error) => {
    throw causedBy("file_unreadable", `The file for ${name} cannot be read`, error);
  });
}

/**
 * Refuse an object of options that has an unknown one.
 * @param {string} whose
 * @param {unknown} options
 * @param {string[]} known
 */
export function requireKnownOptions(whose, options, known) {
  if (!isObject(options)) throw invalid(`Give the options of ${whose} as an object.`);
  const unknown = Object.keys(options).find((option) => !known.includes(option));
  if (unknown)
    throw invalid(`${unknown} is not an option of ${whose}. It has ${known.join(", ")}.`);
}
