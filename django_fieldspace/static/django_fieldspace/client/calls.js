// Calls of a record's actions: where each is sent, and what it has made of its record.

import { invalid } from "./errors.js";
import { keyOf } from "./history.js";
import { pathInBatch, recordPath } from "./requests.js";
import { isObject, isOwnField } from "./values.js";

/** @import { Description } from "./collections.js" */
/** @import { Span } from "./history.js" */
/** @import { Http } from "./http.js" */
/** @import { Entry, Write } from "./outbox.js" */
/** @import { Applied } from "./requests.js" */
/** @import { Context } from "./sync.js" */
/** @import { Row } from "./types.js" */

/** @typedef {{ method: string, path: string }} Route `path` is below the record's URL. */

/**
 * @param {Description} about
 * @param {string} name
 * @returns {Route | undefined}
 */
export function routeOf({ actions = {} }, name) {
  return Object.hasOwn(actions, name) ? actions[name] : undefined;
}

/**
 * @param {string} collection
 * @param {Description} about
 * @param {string} name
 */
export function unknownAction(collection, { actions = {} }, name) {
  const known = Object.keys(actions).join(", ") || "none";
  return invalid(`${name} is not an action of ${collection}. It has ${known}.`);
}

/**
 * Read the records of a batch's calls, and add them to its outcomes. An action may answer with
 * anything, and later edits of its record must know what it did. Throws if the API is unreachable.
 * @param {Context} context
 * @param {Entry[]} batch
 * @param {Applied} applied Changed in place.
 */
export async function readResults({ http, replica }, batch, { outcomes, spans }) {
  const calls = batch.flatMap(({ writes }) => writes).filter(({ action }) => action === "call");
  if (!calls.length) return;
  const oneForEach = new Map(calls.map((call) => [keyOf(call), call]));
  const records = await readRecords(http, [...oneForEach.values()]);
  for (const call of calls) {
    const current = records.get(keyOf(call));
    if (!current) continue;
    const feed = replica.table("collections").get(call.collection)?.feed;
    const span = spans.find((one) => one.feed === feed);
    const outcome = outcomes.get(call);
    // With a later stamp than the batch gave, it has been written again since.
    const lastOwn = span?.last ?? call.theirs?.last_modified ?? 0;
    const isAsLeft = current.deleted || (current.last_modified ?? Infinity) <= lastOwn;
    const answer = isAsLeft ? current : recordIn(outcome?.body, current, span);
    outcomes.set(call, { ...outcome, answer, current: current.deleted ? undefined : current });
  }
}

/**
 * Fetch records in one request. One that has gone is a tombstone, and one that is refused is absent.
 * @param {Http} http
 * @param {Write[]} writes
 * @returns {Promise<Map<string, Row | undefined>>}
 */
async function readRecords(http, writes) {
  const requests = writes.map((write) => ({
    path: recordPath(pathInBatch(http, write), write.id),
  }));
  const call = { method: "POST", path: "batch", body: { requests } };
  const isFromApi = (/** @type {any} */ body) => body?.responses?.length === requests.length;
  const answer = await http.json(call, isFromApi).catch((error) => {
    if (error.code === "unreachable") throw error;
  });
  const records = new Map();
  for (const [index, { status, body }] of answer?.body.responses.entries() ?? []) {
    const write = writes[index];
    if (status === 200 && body?.data?.id === write.id) records.set(keyOf(write), body.data);
    const isGone = status === 404 && body?.error?.details?.id !== undefined;
    if (isGone) records.set(keyOf(write), { id: write.id, deleted: true });
  }
  return records;
}

/**
 * Return the record that an action answered with, if it did, with or without an envelope.
 * @param {any} body
 * @param {Row} current Tells what a record looks like.
 * @param {Span | undefined} span A serializer gives no stamp, or the one from before the action.
 * @returns {Row | undefined}
 */
function recordIn(body, current, span) {
  const fields = Object.keys(current).filter(isOwnField);
  const record = [body?.data, body].filter(isObject).find((found) => {
    return String(found.id) === current.id && fields.every((field) => field in found);
  });
  return record && span && { ...record, id: current.id, last_modified: span.first };
}
