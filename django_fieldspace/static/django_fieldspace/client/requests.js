// The request that carries a batch of outbox entries. The same entries always make the same one.

import { isRefusal } from "./answers.js";
import { asError } from "./errors.js";
import { TIMEOUT_MS } from "./http.js";
import { hasFiles } from "./inputs.js";
import { awaitsId } from "./outbox.js";
import { isObject, pick, toJson } from "./values.js";

/** @import { Span } from "./history.js" */
/** @import { Call, Http } from "./http.js" */
/** @import { Entry, Outcome, Write } from "./outbox.js" */
/** @import { Fields, Row } from "./types.js" */

/**
 * What is known of a batch that was applied.
 * @typedef {object} Applied
 * @property {Map<Write, Outcome & { redirect?: string }>} outcomes
 * @property {Span[]} spans
 */

const METHODS = { create: "POST", update: "PATCH", delete: "DELETE" };
const SLOWEST_BYTES_PER_MS = 10;
/** About what a request in a batch takes, beside its values. */
const BYTES_PER_WRITE = 150;

/** @param {Entry[]} batch */
export function isUpload(batch) {
  return hasFiles(batch[0].writes[0]);
}

/** @param {Entry[]} entries */
export function bytesOf(entries) {
  const sizes = entries
    .flatMap((entry) => entry.writes)
    .map(({ data, unchanged }) => BYTES_PER_WRITE + toJson([data, unchanged]).length);
  return sizes.reduce((sum, size) => sum + size, 0);
}

/**
 * List the write behind each request of a batch, as a refusal's `details.index` counts them.
 * A deletion that has been answered has no request: its record is gone already.
 * @param {Entry[]} batch
 */
export function requestsOf(batch) {
  const writes = batch.flatMap((entry) => entry.writes).filter((write) => !write.answer);
  return [...writes.filter((write) => write.guardFirst), ...writes];
}

/**
 * Send a sealed batch. It throws unless the API says that all of it was applied.
 * @param {Http} http
 * @param {Entry[]} batch
 * @returns {Promise<Applied>}
 */
export async function send(http, batch) {
  const headers = { "Idempotency-Key": batch[0].key };
  const writes = requestsOf(batch);
  if (isUpload(batch)) {
    const [write] = writes;
    const { body } = await http.json(uploadOf(write, headers), isUploadAnswer);
    return { outcomes: new Map([[write, { answer: answerIn(body, write) }]]), spans: [] };
  }
  const requests = writes.map((write, index) => {
    const isGuard = writes.includes(write, index + 1);
    return callOf(isGuard ? guardOf(write) : write, pathInBatch(http, write));
  });
  const call = { method: "POST", path: "batch", headers, body: { atomic: true, requests } };
  const { body } = await http.json(call, (body) => hasResponses(body, requests.length));
  const outcomes = new Map();
  for (const [index, write] of writes.entries()) {
    const { status, headers, body: answered } = body.responses[index];
    const redirect = status >= 300 ? (headers?.Location ?? "another address") : undefined;
    outcomes.set(write, { answer: answerIn(answered, write), redirect });
  }
  return { outcomes, spans: spansIn(body.responses.at(-1).headers?.["Fieldspace-Stamps"]) };
}

/**
 * Learn whether a sealed batch was applied, without sending it. If not, it never will be.
 * @param {Http} http
 * @param {Entry[]} batch
 * @returns {Promise<Applied | "unused" | "unknown">} A server of version 0.2.0 cannot tell.
 */
export async function cancel(http, batch) {
  const headers = { "Idempotency-Key": batch[0].key };
  const call = { method: "POST", path: "batch", headers, body: { requests: [], cancel: true } };
  try {
    const { body } = await http.json(call, (body) => hasResponses(body, 0) && "applied" in body);
    if (!body.applied) return "unused";
    const writes = requestsOf(batch);
    const ids = body.ids.length === writes.length ? body.ids : [];
    const outcomes = new Map(writes.map((write, index) => [write, { id: ids[index] }]));
    return { outcomes, spans: spansIn(body.stamps) };
  } catch (failure) {
    const error = asError(failure);
    if (isRefusal(error) && error.details.fields?.cancel) return "unknown";
    throw error;
  }
}

/**
 * @param {any} body
 * @param {number} count
 */
function hasResponses(body, count) {
  const responses = body?.responses;
  if (!Array.isArray(responses) || responses.length !== count) return false;
  return responses.every((one) => one?.status >= 200 && one.status < 400);
}

/**
 * Whether this answers the upload. A redirect can make it a GET, whose answer is a record too.
 * @param {any} body
 * @param {Response} response
 */
function isUploadAnswer(body, { status, redirected, headers }) {
  if (headers.has("Idempotent-Replayed")) return true;
  const isRecord =
    typeof body?.data?.id === "string" && typeof body.meta?.resourceType === "string";
  return isRecord && (status === 201 || !redirected);
}

/**
 * @param {unknown} header
 * @returns {Span[]}
 */
function spansIn(header) {
  return Array.from(String(header).matchAll(/(\w+)=(\d+)-(\d+)/g), ([, feed, first, last]) => {
    return { feed, first: Number(first), last: Number(last) };
  });
}

/**
 * Return a collection's path for a batch. While the API has not moved it is the whole path, so a
 * request that 0.2.0 sent stays the same. After a move it is relative to the API's URL.
 * @param {Http} http
 * @param {Write} write
 */
function pathInBatch(http, { collection, about }) {
  return about.path === http.base.pathname + collection ? about.path : `/${collection}`;
}

/**
 * Return an empty PATCH that checks a record's stamp and locks it, before others can restamp it.
 * @param {Write} write
 * @returns {Write}
 */
function guardOf(write) {
  return { ...write, action: "update", data: {}, unchanged: {}, guardFirst: false };
}

/**
 * @param {Write} write
 * @param {string} path Its collection's.
 * @returns {Call & { body?: { data: Fields } }}
 */
function callOf(write, path) {
  const method = METHODS[write.action];
  /** @type {Record<string, string>} */
  const headers = {};
  if (write.action === "create") {
    if (write.mustBeNew && !awaitsId(write)) headers["If-None-Match"] = "*";
    const data = awaitsId(write) ? write.data : { ...write.data, id: write.id };
    return { method, path, headers, body: { data } };
  }
  if (write.theirs && !write.guardFirst) headers["If-Match"] = `"${write.theirs.last_modified}"`;
  const data = { ...write.unchanged, ...write.data };
  const body = write.action === "update" ? { data } : undefined;
  const record = `${path.replace(/\/$/, "")}/${encodeURIComponent(write.id)}`;
  return { method, path: record, headers, body };
}

/**
 * @param {Write} write
 * @param {Record<string, string>} headers
 * @returns {Call}
 */
function uploadOf(write, headers) {
  const call = callOf(write, write.collection);
  /** @type {Fields} */
  const data = call.body?.data ?? {};
  const body = new FormData();
  body.append("data", toJson(pick(data, (_, value) => !(value instanceof Blob))));
  let timeoutMs = TIMEOUT_MS;
  for (const [name, value] of Object.entries(data)) {
    if (!(value instanceof Blob)) continue;
    body.append(name, value);
    timeoutMs += value.size / SLOWEST_BYTES_PER_MS;
  }
  return { ...call, headers: { ...call.headers, ...headers }, body, timeoutMs };
}

/**
 * Return the record in an answer, or make one up: a project's `destroy()` may send no body.
 * @param {any} body
 * @param {Write} write
 * @returns {Row}
 */
function answerIn(body, write) {
  if (isObject(body?.data)) return body.data;
  return { ...write.theirs, ...write.data, id: write.id, last_modified: Infinity };
}
