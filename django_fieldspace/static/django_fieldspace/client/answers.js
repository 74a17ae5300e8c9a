// Decides what the end of a request means. Only the API's own answer is final.
//
// Whatever else ends a request (the network, a redirect, a portal, a proxy or a host's page) is an
// error with the code "unreachable". That never rejects an edit, empties a copy or ends a login.

import { FieldSpaceError } from "./errors.js";
import { parseUrl } from "./urls.js";
import { isObject } from "./values.js";

/** @import { Connection } from "./types.js" */
/** @import { Address } from "./urls.js" */
/** @typedef {{ method: string, url: Address }} RequestLine */

export const CALLER = "Fieldspace-Caller";

/** @type {Record<number, string>} The API's code for each status. */
const CODES = {
  400: "bad_request",
  401: "unauthorized",
  403: "forbidden",
  404: "not_found",
  405: "method_not_allowed",
  406: "not_acceptable",
  409: "conflict",
  410: "resync_required",
  412: "precondition_failed",
  413: "payload_too_large",
  415: "unsupported_media_type",
  422: "unprocessable",
  429: "rate_limited",
  500: "internal_error",
  503: "unavailable",
};

/**
 * Return the error for a response that is not the success that was asked for.
 * @param {RequestLine} request
 * @param {Response} response
 * @param {any} body Its JSON, if it has any.
 */
export function errorIn(request, response, body) {
  const { status } = response;
  const error = isApiError(status, body?.error) ? body.error : undefined;
  const isRedirect = response.type === "opaqueredirect" || (status >= 300 && status < 400);
  if (
    isRedirect ||
    (wasRedirected(request, response) && !outlastsRedirect(request, response, error))
  ) {
    return redirected(request, response);
  }
  if (error) {
    const caller = error.details.collection && response.headers.get(CALLER);
    const details = caller ? { ...error.details, caller } : error.details;
    return new FieldSpaceError(error.code, error.message, status, details);
  }
  if (status === 413 && request.method !== "GET") {
    return new FieldSpaceError("payload_too_large", "A proxy refused this as too large.", status);
  }
  const message = `${addressOf(request.url)} answered ${status}, and not in the way of a FieldSpace API.`;
  return new FieldSpaceError("unreachable", message, status);
}

/**
 * Whether an error is the API's own: it has the API's shape, and its code for the status.
 * A project's view may choose its own code. A batch then says which request it was.
 * @param {number} status
 * @param {any} error
 */
function isApiError(status, error) {
  if (status < 400 || typeof error?.message !== "string" || !isObject(error.details)) return false;
  const code = CODES[status] ?? CODES[status < 500 ? 400 : 500];
  return error.code === code || Number.isInteger(error.details.index);
}

/**
 * Whether fetch has followed a redirect. React Native's tells only where it has ended up.
 * @param {RequestLine} request
 * @param {Response} response
 */
function wasRedirected(request, response) {
  if (response.redirected !== undefined) return response.redirected;
  const asked = parseUrl(request.url.href);
  const reached = parseUrl(response.url);
  return Boolean(asked && reached && addressOf(asked) !== addressOf(reached));
}

/**
 * Whether an error is still about the request. A redirect can make it a GET, and drop its login.
 * @param {RequestLine} request
 * @param {Response} response
 * @param {any} error
 */
function outlastsRedirect({ method, url }, response, error) {
  if (!error || parseUrl(response.url)?.origin !== url.origin) return false;
  if (method !== "GET") return "index" in error.details;
  return response.status !== 404 || "collection" in error.details;
}

/**
 * @param {RequestLine} request
 * @param {Response} response
 */
function redirected(request, response) {
  const isFollowed = wasRedirected(request, response);
  const location = isFollowed ? response.url : response.headers.get("Location");
  const url = location && parseUrl(location, request.url.href);
  const target = url ? addressOf(url) : "another address";
  const message = `${addressOf(request.url)} answers with a redirect to ${target}.`;
  const status = isFollowed ? 0 : response.status;
  return new FieldSpaceError("unreachable", message, status, { reason: "redirect", location });
}

/** @param {Address} url */
export function addressOf(url) {
  return url.origin + url.pathname;
}

/**
 * Whether the API itself said no. Anything else may pass by itself.
 * @param {FieldSpaceError} error
 */
export function isRefusal({ code, status }) {
  return code !== "unreachable" && status >= 400 && status < 500 && ![408, 429].includes(status);
}

/**
 * Return the connection's status after an error.
 * @param {FieldSpaceError} error
 * @returns {Connection}
 */
export function connectionAfter(error) {
  if (!isRefusal(error)) return "offline";
  if (error.details.logged_out) return "unauthorized";
  if (error.details.reason === "caller_changed") return "caller_changed";
  return [401, 403].includes(error.status) ? "unauthorized" : "offline";
}

/**
 * Return the collection that a failed read refuses, if it is not the login that has ended.
 * @param {FieldSpaceError} error
 * @returns {string | undefined}
 */
export function refusedCollection(error) {
  const { collection, caller } = error.details;
  const isAboutIt = error.status === 400 || (caller && error.status !== 401);
  return isRefusal(error) && isAboutIt ? collection : undefined;
}

/**
 * Return the error that a page has in a subscription's place.
 * @param {{ code: string, message: string, details: any }} error
 */
export function errorInPlace({ code, message, details }) {
  const status = Object.keys(CODES).find((status) => CODES[Number(status)] === code);
  return new FieldSpaceError(code, message, Number(status ?? 400), details);
}

/**
 * Whether a read that failed as a POST may work as a GET: on a server of 0.2.0, or through a redirect.
 * @param {FieldSpaceError} error
 */
export function wantsGet({ status, message, details }) {
  return status === 405 || details.reason === "redirect" || message.startsWith("CSRF Failed");
}

/**
 * Return what a failed write means for its edits.
 *
 * - "wait": nothing is wrong with them. The login, a redirect or a throttle is in the way.
 * - "used": their key has a receipt, which the request could not fetch.
 * - "refused": the API has said no, or they are too large.
 * - "failed": the cause may be the network or the server, or it may be the edits.
 * @param {FieldSpaceError} error
 * @param {boolean} isUpload
 */
export function classifyWriteError(error, isUpload) {
  const { code, status, message, details } = error;
  if (details.applied || ["key_reused", "key_cancelled"].includes(details.reason)) return "used";
  if (status === 429 || details.reason === "redirect") return "wait";
  if (code === "unreachable") return "failed";
  const isAboutLogin = status === 401 || details.reason === "caller_changed";
  if (!status || isAboutLogin || message.startsWith("CSRF Failed")) return "wait";
  if (!isRefusal(error)) return "failed";
  // The API also answers for an address that it does not have, which says nothing of the edits.
  if (isUpload) return status === 404 && !("id" in details) ? "failed" : "refused";
  return "index" in details || [400, 409, 413].includes(status) ? "refused" : "failed";
}
