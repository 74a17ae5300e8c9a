// Checks the values that the application gives, and converts them to what the server will get.

import { causedBy, invalid } from "./errors.js";
import { isInexact, isObject, isOwnField, leavesOf, pick, uuid } from "./values.js";

/** @import { Description } from "./collections.js" */
/** @import { Write } from "./outbox.js" */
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
  const takesFile = (/** @type {string} */ name) => !about.path || about.files.includes(name);
  const uploads = pick(values, (name, value) => value instanceof Blob && takesFile(name));
  const others = pick(values, (name) => isOwnField(name) && !Object.hasOwn(uploads, name));
  return { ...asJson(collection, others), ...uploads };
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
    if (value instanceof Blob) throw invalid(`${name} is not a file field of ${collection}.`);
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
 * Refuse writes that cannot go in one request.
 * @param {Write[]} writes
 */
export function requireFileAlone(writes) {
  if (writes.length > 1 && writes.some(hasFiles)) {
    throw invalid("A file cannot be sent with other edits. Add it after the transaction.");
  }
}

/** @param {Write} write */
export function hasFiles(write) {
  return Object.values(write.data).some((value) => value instanceof Blob);
}

/**
 * Replace the files in `data` with copies of their bytes. A picked file only points at the disk.
 * @param {Fields} data
 */
export async function copyFiles(data) {
  for (const [name, file] of Object.entries(data)) {
    if (!(file instanceof Blob)) continue;
    const bytes = await read(name, file);
    const { type } = file;
    data[name] =
      file instanceof File
        ? new File([bytes], file.name, { type, lastModified: file.lastModified })
        : new Blob([bytes], { type });
  }
}

/**
 * Throw if a file in `data` has gone, as one that 0.2.0 queued without copying it can.
 * @param {Fields} data
 */
export async function requireReadable(data) {
  for (const [name, file] of Object.entries(data)) {
    if (file instanceof Blob) await read(name, file.slice(0, 1));
  }
}

/**
 * @param {string} name
 * @param {Blob} file
 */
async function read(name, file) {
  try {
    return await file.arrayBuffer();
  } catch (error) {
    throw causedBy("file_unreadable", `The file for ${name} cannot be read`, error);
  }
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
