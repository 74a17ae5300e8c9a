// Comparing, copying and naming the values in records.

/** @import { Fields } from "./types.js" */

/** Begins the id of a record that is waiting for the server to give it one. */
export const LOCAL = "local-";
/** The whole of such an id, as the source of a regular expression. */
export const LOCAL_PATTERN = `${LOCAL}[\\da-f-]{36}`;

/** Return a random UUID. Pages that are served over plain HTTP lack `crypto.randomUUID()`. */
export function uuid() {
  const bytes = globalThis.crypto?.getRandomValues?.(new Uint8Array(16)) ?? uniqueBytes();
  bytes[6] = (bytes[6] & 0x0f) | 0x40;
  bytes[8] = (bytes[8] & 0x3f) | 0x80;
  const digits = Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");
  return digits.replace(/(.{8})(.{4})(.{4})(.{4})/, "$1-$2-$3-$4-");
}

let bytesMade = 0;

/**
 * Return 16 bytes without `crypto`, which React Native lacks. They are unique, but no secret.
 *
 * `Math.random()` may have a seed so short that two devices share it. So the time and a count are
 * mixed in, clear of the bits that a UUID overwrites.
 */
function uniqueBytes() {
  const bytes = new Uint8Array(16).map(() => Math.random() * 256);
  const now = Date.now();
  bytesMade += 1;
  for (let place = 0; place < 6; place += 1) {
    bytes[place] ^= (now / 256 ** place) % 256;
    bytes[15 - place] ^= (bytesMade / 256 ** place) % 256;
  }
  return bytes;
}

/**
 * Return a text's digest, or undefined on plain HTTP and in React Native.
 * @param {string} text
 */
export async function sha256(text) {
  const subtle = globalThis.crypto?.subtle;
  if (!subtle || !globalThis.TextEncoder) return undefined;
  return new Uint8Array(await subtle.digest("SHA-256", new globalThis.TextEncoder().encode(text)));
}

/**
 * @param {unknown} value
 * @returns {value is Fields}
 */
export function isObject(value) {
  // React Native's Blob has no tag of its own.
  return Object.prototype.toString.call(value) === "[object Object]" && !(value instanceof Blob);
}

/**
 * Whether it is one of the serializer's fields, and not one that every record has.
 * @param {string} name
 */
export function isOwnField(name) {
  return name !== "id" && name !== "last_modified";
}

/**
 * @param {unknown} left
 * @param {unknown} right
 * @returns {boolean}
 */
export function same(left, right) {
  if (left === right) return true;
  if (Array.isArray(left) && Array.isArray(right)) {
    return left.length === right.length && left.every((item, index) => same(item, right[index]));
  }
  if (!isObject(left) || !isObject(right)) return false;
  const names = Object.keys(left);
  if (names.length !== Object.keys(right).length) return false;
  return names.every((name) => Object.hasOwn(right, name) && same(left[name], right[name]));
}

/**
 * @param {Fields} fields
 * @param {(name: string, value: unknown) => unknown} keep
 */
export function pick(fields, keep) {
  return Object.fromEntries(Object.entries(fields).filter(([name, value]) => keep(name, value)));
}

/**
 * Return a copy with `replace` applied to every string, at any depth.
 * @param {any} value
 * @param {(text: string) => string} replace
 * @returns {any}
 */
export function mapStrings(value, replace) {
  if (typeof value === "string") return replace(value);
  if (Array.isArray(value)) return value.map((item) => mapStrings(item, replace));
  if (!isObject(value)) return value;
  const entries = Object.entries(value).map(([name, item]) => [name, mapStrings(item, replace)]);
  return Object.fromEntries(entries);
}

/**
 * List the strings, numbers and other single values in a value, at any depth.
 * @param {unknown} value
 * @returns {unknown[]}
 */
export function leavesOf(value) {
  return isObject(value) || Array.isArray(value) ? Object.values(value).flatMap(leavesOf) : [value];
}

/**
 * Whether it is an integer too large for a number to hold exactly.
 * @param {unknown} value
 * @returns {value is number}
 */
export function isInexact(value) {
  return Number.isInteger(value) && !Number.isSafeInteger(value);
}

/**
 * `JSON.stringify()`, which here writes a BigInt as its digits.
 * @param {unknown} value
 */
export function toJson(value) {
  const mark = uuid();
  const text = JSON.stringify(value, (_, item) => (typeof item === "bigint" ? mark + item : item));
  return text.replace(new RegExp(`"${mark}(-?\\d+)"`, "g"), "$1");
}

/**
 * Freeze a value deeply. Rows are shared, so an edit in place must fail, and not go unsent.
 * @template Value
 * @param {Value} value
 */
export function freeze(value) {
  if ((isObject(value) || Array.isArray(value)) && !Object.isFrozen(value)) {
    Object.values(value).forEach(freeze);
    Object.freeze(value);
  }
  return value;
}
