// Files, in the form that each platform can store and send.
//
// That is a Blob, except in React Native. There a Blob cannot be made from bytes, and so cannot
// come back from a store, and a file is a NativeFile instead.

import { isObject, uuid } from "./values.js";

/** @typedef {Blob | NativeFile} AnyFile */

const UNKNOWN_TYPE = "application/octet-stream";
/** How many bytes are passed to a function as its arguments. */
const CHUNK = 8192;

/** A file as React Native names one. Once it has been copied, `uri` is a `data:` URI. */
export class NativeFile {
  /** @param {{ uri: string, name: string, type: string, size: number }} file */
  constructor({ uri, name, type, size }) {
    this.uri = uri;
    this.name = name;
    this.type = type;
    this.size = size;
    Object.freeze(this);
  }

  /** Like a Blob, it is one value, and not an object to compare or copy field by field. */
  get [Symbol.toStringTag]() {
    return "NativeFile";
  }
}

/** A multipart body that is already encoded. */
export class EncodedForm {
  /**
   * @param {string} type
   * @param {Uint8Array<ArrayBuffer>} bytes
   */
  constructor(type, bytes) {
    this.type = type;
    this.bytes = bytes;
  }
}

/**
 * @param {unknown} value
 * @returns {value is AnyFile}
 */
export function isFile(value) {
  return value instanceof Blob || value instanceof NativeFile;
}

/**
 * Return a Blob or a `{uri, name, type}` in the form that is queued, and otherwise undefined.
 * @param {unknown} given
 * @returns {AnyFile | undefined}
 */
export function takeFile(given) {
  if (isFile(given)) return given;
  if (!isObject(given)) return undefined;
  const { uri, name, type } = given;
  if (![uri, name, type].every((part) => typeof part === "string")) return undefined;
  return new NativeFile({ uri, name, type, size: 0 });
}

/**
 * Return a file that holds its own bytes. A picked one only points at the disk.
 * @param {AnyFile} file
 * @returns {Promise<AnyFile>}
 */
export async function copyFile(file) {
  if (file instanceof NativeFile) return isCopied(file) ? file : fileOf(await readUri(file), file);
  return fileOf(await readBlob(file), file);
}

/**
 * Throw if a file has gone, as one that was queued without being copied can.
 * @param {AnyFile} file
 */
export async function requireReadable(file) {
  if (file instanceof Blob) await readBlob(file.slice(0, 1));
}

/** @param {AnyFile} file */
export function sizeOf(file) {
  return file.size;
}

/**
 * Return a file as the application gets it. In React Native that is a NativeFile.
 * @param {AnyFile} file
 */
export async function blobOf(file) {
  return /** @type {Blob} */ (file instanceof NativeFile ? await copyFile(file) : file);
}

/**
 * Return a response's body, in the form that is cached.
 * @param {Response} response
 */
export async function fileIn(response) {
  return fileOf(await response.arrayBuffer(), { type: response.headers.get("Content-Type") ?? "" });
}

/**
 * Return a file that has been copied as plain data, for a store that keeps only text.
 * @param {AnyFile} file
 */
export async function fileToJson(file) {
  const { name, type, lastModified } = /** @type {File} */ (file);
  const base64 = file instanceof NativeFile ? base64In(file.uri) : base64Of(await readBlob(file));
  return { name, type, lastModified, size: file.size, base64 };
}

/** @param {Awaited<ReturnType<typeof fileToJson>>} json */
export function fileFromJson({ base64, ...about }) {
  return blobsTakeBytes() ? fileOf(bytesOf(atob(base64)), about) : nativeFileOf(base64, about);
}

/**
 * Return a file of these bytes.
 * @param {ArrayBuffer | Uint8Array<ArrayBuffer>} bytes
 * @param {{ type: string, name?: string, lastModified?: number }} about
 * @returns {AnyFile}
 */
function fileOf(bytes, { type, name, lastModified }) {
  if (!blobsTakeBytes())
    return nativeFileOf(base64Of(bytes), { name, type, size: bytes.byteLength });
  if (name === undefined) return new Blob([bytes], { type });
  return new File([bytes], name, { type, lastModified });
}

/**
 * @param {string} base64
 * @param {{ type: string, size: number, name?: string }} about
 */
function nativeFileOf(base64, { type, size, name = "blob" }) {
  return new NativeFile({ uri: `data:${plainType(type)};base64,${base64}`, name, type, size });
}

/**
 * Return a multipart body, of texts and of files that have been copied.
 * @param {[string, string | AnyFile][]} parts
 * @returns {FormData | EncodedForm}
 */
export function formOf(parts) {
  if (parts.some(([, value]) => value instanceof NativeFile)) {
    return encodeForm(/** @type {[string, string | NativeFile][]} */ (parts));
  }
  const form = new FormData();
  for (const [name, value] of parts) form.append(name, /** @type {string | Blob} */ (value));
  return form;
}

/**
 * React Native's own FormData would rename "my photo.jpg" to "my%20photo.jpg".
 * @param {[string, string | NativeFile][]} parts
 */
function encodeForm(parts) {
  const boundary = uuid();
  const quoted = (/** @type {string} */ text) =>
    `"${utf8(text).replace(/["\\\r\n]/g, encodeURIComponent)}"`;
  const encoded = parts.map(([name, value]) => {
    const start = `--${boundary}\r\nContent-Disposition: form-data; name=${quoted(name)}`;
    if (typeof value === "string") return `${start}\r\n\r\n${utf8(value)}\r\n`;
    const about = `filename=${quoted(value.name)}\r\nContent-Type: ${plainType(value.type)}`;
    return `${start}; ${about}\r\n\r\n${atob(base64In(value.uri))}\r\n`;
  });
  const bytes = bytesOf(`${encoded.join("")}--${boundary}--\r\n`);
  return new EncodedForm(`multipart/form-data; boundary=${boundary}`, bytes);
}

/** @param {NativeFile} file */
function isCopied(file) {
  return file.size > 0;
}

/** @param {NativeFile} file */
async function readUri({ uri }) {
  // Android's fetch does not take these.
  if (/^data:[^,]*;base64,/.test(uri)) return bytesOf(atob(base64In(uri)));
  const response = await fetch(uri);
  if (!response.ok) throw new Error(`${uri} answered ${response.status}.`);
  return response.arrayBuffer();
}

/**
 * React Native's Blob has no method that reads it.
 * @param {Blob} blob
 */
function readBlob(blob) {
  return (typeof blob.arrayBuffer === "function" ? blob : new Response(blob)).arrayBuffer();
}

function blobsTakeBytes() {
  try {
    return new Blob([new Uint8Array(1)]).size === 1;
  } catch {
    return false;
  }
}

/**
 * Return a media type without its parameters, fit for a header or a `data:` URI.
 * @param {string} type
 */
function plainType(type) {
  return type.match(/^[\w.+-]+\/[\w.+-]+/)?.[0] ?? UNKNOWN_TYPE;
}

/** @param {string} dataUri */
function base64In(dataUri) {
  return dataUri.slice(dataUri.indexOf(",") + 1);
}

/** @param {ArrayBuffer | Uint8Array} buffer */
function base64Of(buffer) {
  const bytes = new Uint8Array(buffer);
  const chunks = [];
  for (let start = 0; start < bytes.length; start += CHUNK) {
    chunks.push(Reflect.apply(String.fromCharCode, null, bytes.subarray(start, start + CHUNK)));
  }
  return btoa(chunks.join(""));
}

/** @param {string} binary One character for each byte, as `atob()` gives. */
function bytesOf(binary) {
  const bytes = new Uint8Array(binary.length);
  for (let index = 0; index < bytes.length; index += 1) bytes[index] = binary.charCodeAt(index);
  return bytes;
}

/**
 * Return a text in UTF-8, as one character for each byte.
 * @param {string} text
 */
function utf8(text) {
  const wellFormed = text.replace(/[\ud800-\udfff]/gu, "\ufffd");
  return unescape(encodeURIComponent(wellFormed));
}
