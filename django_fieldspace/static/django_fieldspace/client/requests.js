// The request that carries an outbox entry. The same entry always makes the same request.

import { hasFiles } from "./draft.js";
import { PATIENCE_MS } from "./http.js";
import { awaitsId } from "./outbox.js";
import { isObject, pick } from "./values.js";

/** @import { Call, Http } from "./http.js" */
/** @import { Entry, Write } from "./outbox.js" */
/** @import { Row } from "./types.js" */

const METHODS = { create: "POST", update: "PATCH", delete: "DELETE" };
const SLOWEST_BYTES_PER_MS = 10;

/** @param {Write} write */
export function recordPath(write) {
  return `${write.about.path.replace(/\/$/, "")}/${encodeURIComponent(write.id)}`;
}

/**
 * Even one write goes in a batch: if a repeat is refused, a batch tells whether it was applied.
 * @param {Http} http
 * @param {Entry} entry
 * @returns {Promise<Row[]>} The answer to each write.
 */
export async function send(http, { key, writes }) {
  const headers = { "Idempotency-Key": key };
  if (hasFiles(writes[0])) {
    const { body } = await http.json(uploadOf(writes[0], headers));
    return [answerIn(body, writes[0])];
  }
  const requests = [...guarded(writes).map(guardOf), ...writes.map(callOf)];
  const batch = { atomic: true, requests };
  const { body } = await http.json({ method: "POST", path: "batch", headers, body: batch });
  const responses = body.responses.slice(-writes.length);
  return writes.map((write, index) => answerIn(responses[index].body, write));
}

/**
 * The write that a refusal's `details.index` points at.
 * @param {Entry} entry
 * @param {number} index
 */
export function writeAt({ writes }, index = 0) {
  return [...guarded(writes), ...writes][index];
}

/** @param {Write[]} writes */
function guarded(writes) {
  return writes.filter((write) => write.guardFirst);
}

/**
 * An empty PATCH checks a record's stamp and locks it, before the other writes can restamp it.
 * @param {Write} write
 */
function guardOf(write) {
  return callOf({ ...write, action: "update", data: {}, guardFirst: false });
}

/** @param {Write} write */
function callOf(write) {
  const method = METHODS[write.action];
  /** @type {Record<string, string>} */
  const headers = {};
  if (write.action === "create") {
    if (write.mustBeNew && !awaitsId(write)) headers["If-None-Match"] = "*";
    const data = awaitsId(write) ? write.data : { ...write.data, id: write.id };
    return { method, path: write.about.path, headers, body: { data } };
  }
  if (write.theirs && !write.guardFirst) headers["If-Match"] = `"${write.theirs.last_modified}"`;
  const body = write.action === "update" ? { data: write.data } : undefined;
  return { method, path: recordPath(write), headers, body };
}

/**
 * @param {Write} write
 * @param {Record<string, string>} headers
 * @returns {Call}
 */
function uploadOf(write, headers) {
  const call = callOf(write);
  const data = call.body?.data ?? {};
  const body = new FormData();
  body.append("data", JSON.stringify(pick(data, (_, value) => !(value instanceof Blob))));
  let patience = PATIENCE_MS;
  for (const [name, value] of Object.entries(data)) {
    if (!(value instanceof Blob)) continue;
    body.append(name, value);
    patience += value.size / SLOWEST_BYTES_PER_MS;
  }
  return { ...call, headers: { ...call.headers, ...headers }, body, patience };
}

/**
 * A project's own `destroy()` may answer with no body.
 * @param {any} body
 * @param {Write} write
 * @returns {Row}
 */
function answerIn(body, write) {
  if (isObject(body?.data)) return body.data;
  return { ...write.theirs, ...write.data, id: write.id, last_modified: Infinity };
}
