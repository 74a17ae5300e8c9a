// Fetches a record's file, and takes only the API's own answer for it.

import { CALLER } from "./answers.js";
import { fileIn } from "./blobs.js";
import { FieldSpaceError } from "./errors.js";
import { recordPath } from "./requests.js";

/** @import { Cached, Wanted } from "./file-index.js" */
/** @import { Context } from "./sync.js" */

/** How long a cached file waits for the server to say whether it is still the record's. */
const RECHECK_MS = 3000;
const LONGEST_DOWNLOAD_MS = 3_600_000;

/**
 * Fetch a file from the API. If it is the cached one, this may throw with the status 304.
 * @param {Context} context
 * @param {Wanted} wanted
 * @param {Cached | undefined} cached
 */
export function download({ http }, { collection, id, field }, cached) {
  const path = `${recordPath(collection, id)}/files/${encodeURIComponent(field)}`;
  const headers = { Accept: "*/*", ...(cached?.etag && { "If-None-Match": cached.etag }) };
  const call = { path, headers, timeoutMs: cached && RECHECK_MS };
  return http.request(call, async (response, setTimeLimit) => {
    if (!isFromApi(response)) {
      const message = `${path} was answered with no attachment, and so not by the API.`;
      throw new FieldSpaceError("unreachable", message, response.status);
    }
    setTimeLimit(LONGEST_DOWNLOAD_MS);
    return { file: await fileIn(response), etag: response.headers.get("ETag") ?? undefined };
  });
}

/**
 * Whether a download is the API's, and not a portal's page. CORS may hide all but the first header.
 * @param {Response} response
 */
function isFromApi({ headers, redirected }) {
  if (headers.has(CALLER)) return true;
  return !redirected && /^attachment\b/i.test(headers.get("Content-Disposition") ?? "");
}

/**
 * Return the error for a file that is neither cached nor to be had.
 * @param {FieldSpaceError} error
 * @param {Wanted} wanted
 */
export function explained({ code, message, status, details }, wanted) {
  const isOffline = code === "unreachable";
  const problem = isOffline ? "is not on this device, and cannot be fetched" : "was not given";
  const text = `${nameOf(wanted)} ${problem}. ${message}`;
  return new FieldSpaceError(isOffline ? "not_cached" : code, text, status, details);
}

/** @param {Wanted} wanted */
export function nameOf({ collection, id, field }) {
  return `The ${field} of ${collection}/${id}`;
}
