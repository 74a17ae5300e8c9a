// A subscription is a collection and its filters. Its key is text that says both.

import { invalid } from "./errors.js";
import { isObject } from "./values.js";

/** The server's errors cut a longer name short. */
const LONGEST_NAME = 80;

/**
 * Return a subscription's key. That of a whole collection is the collection's name.
 * @param {unknown} collection
 * @param {unknown} params
 */
export function keyFor(collection, params = {}) {
  if (typeof collection !== "string" || !/^[^,?]+$/.test(collection)) {
    throw invalid(`${collection} is not the name of a collection, such as "tasks".`);
  }
  if (!isObject(params)) {
    throw invalid(`Give the params of ${collection} as an object, such as { status: "todo" }.`);
  }
  const names = Object.keys(params).sort();
  const pairs = names.map((name) => [name, asText(collection, name, params[name])]);
  return pairs.length ? `${collection}?${JSON.stringify(Object.fromEntries(pairs))}` : collection;
}

/** @param {string} key */
export function collectionOf(key) {
  return key.split("?", 1)[0];
}

/** @param {string} key */
export function hasParams(key) {
  return key.includes("?");
}

/**
 * @param {string} key
 * @returns {{ collection: string, params?: Record<string, string | string[]> }}
 */
export function subscriptionOf(key) {
  const collection = collectionOf(key);
  if (!hasParams(key)) return { collection };
  return { collection, params: JSON.parse(key.slice(collection.length + 1)) };
}

/**
 * Return what a request calls a subscription: its key, or a digest if that is too long.
 * @param {string} key
 */
export function nameInRequest(key) {
  if (key.length <= LONGEST_NAME || !hasParams(key)) return key;
  let hash = 0xcbf29ce484222325n; // FNV-1a
  for (let index = 0; index < key.length; index += 1) {
    hash = BigInt.asUintN(64, (hash ^ BigInt(key.charCodeAt(index))) * 0x100000001b3n);
  }
  return `${collectionOf(key)}?${hash.toString(16)}`;
}

/**
 * Return a parameter's value as the server reads it, so that 7 and "7" are one subscription.
 * @param {string} collection
 * @param {string} name
 * @param {unknown} value
 */
function asText(collection, name, value) {
  if (name === "fields" || name === "_fields") {
    throw invalid(`The client keeps whole records, so ${collection} cannot be given ${name}.`);
  }
  const textOf = (/** @type {unknown} */ one) => {
    const isScalar = ["string", "boolean", "bigint"].includes(typeof one) || Number.isFinite(one);
    if (isScalar || one === null) return String(one);
    throw invalid(
      `The filter ${name} of ${collection} takes a string, a number, true, false or null, ` +
        `unlike ${String(one)}.`,
    );
  };
  if (!Array.isArray(value)) return textOf(value);
  const texts = value.map(textOf);
  if (!/^(in|contains)_/.test(name)) return texts;
  return JSON.stringify(value.map((one) => (typeof one === "bigint" ? String(one) : one)));
}
