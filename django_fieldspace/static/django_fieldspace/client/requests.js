// The request that carries a batch of outbox entries. The same entries always make the same one.

import { isRefusal } from "./answers.js";
import { formOf, isFile, sizeOf } from "./blobs.js";
import { FieldSpaceError, asError } from "./errors.js";
import { TIMEOUT_MS } from "./http.js";
import { filesIn, hasFiles } from "./inputs.js";
import { awaitsId } from "./outbox.js";
import { isObject, pick, toJson } from "./values.js";

/** @import { AnyFile } from "./blobs.js" */
/** @import { Span } from "./history.js" */
/** @import { Call, Http } from "./http.js" */
/** @import { Entry, Outcome, Write } from "./outbox.js" */
/** @import { Fields, Row } from "./types.js" */

/**
 * What is known of a batch that was applied.
 * @typedef {object} Applied
 * @property {Map<Write, Outcome & { redirect?: string, body?: any }>} outcomes
 * @property {Span[]} spans
 * @property {boolean} [isRepeat] An earlier request with its key applied it.
 */

const METHODS = { create: "POST", update: "PATCH", delete: "DELETE", call: "POST" };
const SLOWEST_BYTES_PER_MS = 10;
/** About what a request in a batch takes, beside its values. */
const BYTES_PER_WRITE = 150;

/**
 * Whether it is one write with files. That goes to the record's own URL, as any server takes it.
 * @param {Entry[]} batch
 */
export function isUpload([{ writes }]) {
  return writes.length === 1 && hasFiles(writes[0]);
}

/** @param {Entry[]} entries */
export function bytesOf(entries) {
  const sizes = entries
    .flatMap((entry) => entry.writes)
    .map(({ data, unchanged }) => BYTES_PER_WRITE + toJson([withoutFiles(data), unchanged]).length);
  return sizes.reduce((sum, size) => sum + size, 0);
}

/**
 * List the write behind each request of a batch, as a refusal's `details.index` counts them.
 * A deletion that has been answered has no request: its record is gone already.
 * @param {Entry[]} batch
 */
export function requestsOf(batch) {
  const writes = batch.flatMap((entry) => entry.writes).filter((write) => !write.answer);
  // An action takes no precondition. A guard that comes just before it also locks its record.
  const inOrder = writes.flatMap((write) => {
    return write.action === "call" && write.theirs && !write.guardFirst ? [write, write] : [write];
  });
  return [...writes.filter((write) => write.guardFirst), ...inOrder];
}

/**
 * Whether a request is the guard of its write, which comes again later.
 * @param {Write[]} requests As `requestsOf()` lists them.
 * @param {number} index
 */
export function isGuard(requests, index) {
  return requests.includes(requests[index], index + 1);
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
    return (isGuard(writes, index) ? guardOf : callOf)(write, pathInBatch(http, write));
  });
  const call = { method: "POST", path: "batch", headers, ...batchOf(requests) };
  const reply = await http
    .json(call, (body) => hasResponses(body, requests))
    .catch((error) => {
      throw writes.some(hasFiles) ? explainedForFiles(error) : error;
    });
  const { responses } = reply.body;
  const outcomes = new Map();
  for (const [index, write] of writes.entries()) {
    const { status, headers, body: answered } = responses[index];
    const redirect = status >= 300 ? (headers?.Location ?? "another address") : undefined;
    const isCall = write.action === "call"; // Its answer can be anything.
    const outcome = isCall ? { body: answered } : { answer: answerIn(answered, write) };
    outcomes.set(write, { ...outcome, redirect });
  }
  const spans = spansIn(responses.at(-1).headers?.["Fieldspace-Stamps"]);
  return { outcomes, spans, isRepeat: reply.headers.has("Idempotent-Replayed") };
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
    const { body } = await http.json(call, (body) => hasResponses(body, []) && "applied" in body);
    if (!body.applied) return "unused";
    const writes = requestsOf(batch);
    const ids = body.ids.length === writes.length ? body.ids : [];
    const outcomes = new Map(writes.map((write, index) => [write, { id: ids[index] }]));
    return { outcomes, spans: spansIn(body.stamps), isRepeat: true };
  } catch (failure) {
    const error = asError(failure);
    if (isRefusal(error) && error.details.fields?.cancel) return "unknown";
    throw error;
  }
}

/**
 * Whether all the writes have passed. In a repeat, a call's guard is read again, and then fails.
 * @param {any} body
 * @param {Call[]} requests
 */
function hasResponses(body, requests) {
  const responses = body?.responses;
  if (!Array.isArray(responses) || responses.length !== requests.length) return false;
  return responses.every((one, index) => {
    return one?.status >= 200 && (one.status < 400 || requests[index].method === "GET");
  });
}

/** @param {FieldSpaceError} error */
function explainedForFiles(error) {
  if (error.code !== "unsupported_media_type" || "index" in error.details) return error;
  const message =
    "This server takes no files in a transaction. It needs a newer django-fieldspace.";
  return new FieldSpaceError(error.code, message, error.status, error.details);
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
export function pathInBatch(http, { collection, about }) {
  return about.path === http.base.pathname + collection ? about.path : `/${collection}`;
}

/**
 * @param {string} path The collection's.
 * @param {string} id
 */
export function recordPath(path, id) {
  return `${path.replace(/\/$/, "")}/${encodeURIComponent(id)}`;
}

/**
 * Return a request that checks a record's stamp, before others can restamp it. It is an empty
 * PATCH, or for a call a GET, since one who may call an action may be unable to edit.
 * @param {Write} write
 * @param {string} path Its collection's.
 * @returns {Call}
 */
function guardOf(write, path) {
  const empty = { data: {}, unchanged: {}, guardFirst: false };
  const patch = callOf({ ...write, ...empty, action: "update" }, path);
  return write.action === "call" ? { ...patch, method: "GET", body: undefined } : patch;
}

/**
 * @param {Write} write
 * @param {string} path Its collection's.
 * @returns {Call}
 */
function callOf(write, path) {
  const method = write.route?.method ?? METHODS[write.action];
  const record = recordPath(path, write.id);
  /** @type {Record<string, string>} */
  const headers = {};
  if (write.action === "call") {
    return { method, path: `${record}/${write.route?.path}`, headers, body: write.data };
  }
  if (write.action === "create") {
    if (write.mustBeNew && !awaitsId(write)) headers["If-None-Match"] = "*";
    const data = awaitsId(write) ? write.data : { ...write.data, id: write.id };
    return { method, path, headers, body: { data } };
  }
  if (write.theirs && !write.guardFirst) headers["If-Match"] = `"${write.theirs.last_modified}"`;
  const data = { ...write.unchanged, ...write.data };
  const body = write.action === "update" ? { data } : undefined;
  return { method, path: record, headers, body };
}

/**
 * Return the body of an atomic batch. Files are parts of their own, which their requests name.
 * @param {Call[]} calls
 */
function batchOf(calls) {
  /** @type {[string, AnyFile][]} */
  const parts = [];
  const requests = calls.map((call) => {
    const data = valuesIn(call);
    const files = filesIn(data).map(([field, file]) => {
      const part = `file-${parts.length}`;
      parts.push([part, file]);
      return [field, part];
    });
    if (!files.length) return call;
    return { ...call, body: { data: withoutFiles(data) }, files: Object.fromEntries(files) };
  });
  const body = { atomic: true, requests };
  return parts.length ? multipart("batch", body, parts) : { body };
}

/**
 * @param {Write} write
 * @param {Record<string, string>} headers
 * @returns {Call}
 */
function uploadOf(write, headers) {
  const call = callOf(write, write.collection);
  const data = valuesIn(call);
  const form = multipart("data", withoutFiles(data), filesIn(data));
  return { ...call, headers: { ...call.headers, ...headers }, ...form };
}

/**
 * Return a body of JSON and files, and the time that it may take.
 * @param {string} name The part that holds the JSON.
 * @param {Fields} json
 * @param {[string, AnyFile][]} files
 */
function multipart(name, json, files) {
  const bytes = files.reduce((sum, [, file]) => sum + sizeOf(file), 0);
  const body = formOf([[name, toJson(json)], ...files]);
  return { body, timeoutMs: TIMEOUT_MS + bytes / SLOWEST_BYTES_PER_MS };
}

/**
 * @param {{ body?: Fields }} call
 * @returns {Fields}
 */
function valuesIn({ body }) {
  return body?.data ?? {};
}

/** @param {Fields} data */
function withoutFiles(data) {
  return pick(data, (_, value) => !isFile(value));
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
