// Turns a stored value into text and back, with what JSON lacks: BigInt, Infinity, undefined, files.
//
// The text is `[value, ...extras]`. An extra says what belongs at one path, where the value has
// null. Nothing in the value itself is special, so no user's data can pass for an extra.

import { fileFromJson, fileToJson, isFile } from "./blobs.js";
import { isObject } from "./values.js";

/** @typedef {(string | number)[]} Path */

/** @type {Record<string, (json: any) => unknown>} */
const READERS = { bigint: BigInt, number: Number, undefined: () => undefined, file: fileFromJson };

/** @param {unknown} value */
export async function encode(value) {
  /** @type {[Path, unknown][]} */
  const found = [];
  findExtras(value, [0], found);
  if (!found.length) return JSON.stringify([value]);
  const extras = [];
  for (const [path, item] of found) {
    if (isFile(item)) extras.push([path, "file", await fileToJson(item)]);
    else if ((typeof item) in READERS) extras.push([path, typeof item, String(item)]);
    else throw new TypeError(`${String(item)} cannot be stored. Use a value that JSON has.`);
  }
  return JSON.stringify([value, ...extras], (_, item) => (isJson(item) ? item : null));
}

/** @param {string} text */
export function decode(text) {
  const parsed = JSON.parse(text);
  for (const [path, kind, json] of parsed.slice(1)) {
    let holder = parsed;
    for (const step of path.slice(0, -1)) holder = holder[step];
    holder[path.at(-1)] = READERS[kind](json);
  }
  return parsed[0];
}

/**
 * @param {unknown} value
 * @param {Path} path
 * @param {[Path, unknown][]} found
 */
function findExtras(value, path, found) {
  if (!isJson(value)) {
    found.push([[...path], value]);
  } else if (isObject(value) || Array.isArray(value)) {
    for (const [step, item] of Object.entries(value)) {
      path.push(step);
      findExtras(item, path, found);
      path.pop();
    }
  }
}

/**
 * Whether JSON has a value of this kind, whatever it may hold.
 * @param {unknown} value
 */
function isJson(value) {
  if (typeof value !== "object") {
    return typeof value === "string" || typeof value === "boolean" || Number.isFinite(value);
  }
  return value === null || Array.isArray(value) || (isObject(value) && !isFile(value));
}
