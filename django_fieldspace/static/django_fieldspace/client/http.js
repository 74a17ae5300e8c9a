// Requests to the API: credentials, time limits, errors, and backing off.

import { CALLER, errorIn, addressOf } from "./answers.js";
import { EncodedForm } from "./blobs.js";
import { FieldSpaceError, causedBy } from "./errors.js";
import { baseOf, below } from "./urls.js";
import { toJson } from "./values.js";
import { Sleeper, onAbort, reasonOf, throwIfAborted } from "./waiting.js";

/** @import { Fields, Options } from "./types.js" */
/** @import { Address } from "./urls.js" */
/** @typedef {(ms: number) => void} SetTimeLimit Sets the time that is left. */

/**
 * @typedef {object} Call
 * @property {string} path From the API's URL.
 * @property {string} [method]
 * @property {Record<string, string>} [headers]
 * @property {Fields | FormData | EncodedForm} [body]
 * @property {number} [timeoutMs] How long to wait for the response, in milliseconds.
 */

export const TIMEOUT_MS = 60_000;
const LONGEST_BODY_MS = 600_000;
/** The longest wait that anyone but the API can ask for. */
const LONGEST_FOREIGN_BACKOFF_MS = 300_000;

export class Http {
  /** The user whom requests are for. The server refuses them if the credentials are another's. */
  caller = "";
  #backoffUntil = 0;
  #options;
  #signal;
  #sleeper;

  /**
   * @param {Options} options
   * @param {AbortSignal} signal Ends every request.
   */
  constructor(options, signal) {
    this.base = baseOf(options.url);
    this.#options = options;
    this.#signal = signal;
    this.#sleeper = new Sleeper(signal);
  }

  /** Wait for as long as `Retry-After` or `Backoff` has asked. */
  async waitForBackoff() {
    while (!this.#signal.aborted && performance.now() < this.#backoffUntil) {
      await this.#sleeper.sleep(this.#backoffUntil - performance.now());
    }
  }

  /**
   * Make a request whose answer is JSON. It throws unless `isFromApi` says that the API sent it.
   * @param {Call} call
   * @param {(body: any, response: Response) => unknown} isFromApi
   * @returns {Promise<{ body: any, headers: Headers, caller: string }>}
   */
  json(call, isFromApi) {
    return this.request(call, async (response, setTimeLimit) => {
      setTimeLimit(call.timeoutMs ?? LONGEST_BODY_MS);
      const body = await jsonIn(response);
      if (!isFromApi(body, response)) throw errorIn(this.#requestLine(call), response, body);
      this.#noteBackoff(response.headers, Infinity);
      return { body, headers: response.headers, caller: response.headers.get(CALLER) ?? "" };
    });
  }

  /**
   * Make a request, and return what `read` does. Any failure is thrown as a FieldSpaceError.
   * @template Result
   * @param {Call} call
   * @param {(response: Response, setTimeLimit: SetTimeLimit) => Promise<Result>} read
   *   Reads a successful response.
   * @param {AbortController} controller
   */
  request(call, read, controller = new AbortController()) {
    return this.#attempt(call, controller, async (setTimeLimit) => {
      const response = await this.#fetch(call, controller.signal);
      this.#noteBackoff(response.headers, LONGEST_FOREIGN_BACKOFF_MS);
      if (response.ok) return read(response, setTimeLimit);
      const error = errorIn(this.#requestLine(call), response, await jsonIn(response));
      if (error.code !== "unreachable") this.#noteBackoff(response.headers, Infinity);
      throw error;
    });
  }

  /**
   * Open a WebSocket with a request's headers, as React Native can, until `read` has ended.
   * @param {Call} call
   * @param {string[]} protocols
   * @param {(socket: WebSocket, setTimeLimit: SetTimeLimit) => Promise<void>} read
   * @param {AbortController} controller
   */
  socket(call, protocols, read, controller) {
    return this.#attempt(call, controller, async (setTimeLimit) => {
      /** @type {Record<string, string>} */
      const headers = {};
      const given = await this.#headers(call, controller.signal);
      given.forEach((value, name) => (headers[name] = value));
      const url = this.#requestLine(call).url.href.replace(/^http/, "ws");
      const socket = Reflect.construct(globalThis.WebSocket, [url, protocols, { headers }]);
      try {
        await read(socket, setTimeLimit);
      } finally {
        socket.close();
      }
    });
  }

  /**
   * Do the work of a call within its time limit, and abort the controller at the end.
   * @template Result
   * @param {Call} call
   * @param {AbortController} controller
   * @param {(setTimeLimit: SetTimeLimit) => Promise<Result>} work
   */
  async #attempt(call, controller, work) {
    const abort = () => controller.abort();
    /** @type {ReturnType<typeof setTimeout> | undefined} */
    let timer;
    const setTimeLimit = (/** @type {number} */ ms) => {
      clearTimeout(timer);
      timer = setTimeout(abort, ms);
    };
    const stopListening = onAbort(this.#signal, abort);
    try {
      throwIfAborted(this.#signal);
      setTimeLimit(call.timeoutMs ?? TIMEOUT_MS);
      return await work(setTimeLimit);
    } catch (error) {
      if (error instanceof FieldSpaceError) throw error;
      const address = addressOf(this.#requestLine(call).url);
      throw causedBy("unreachable", `The request to ${address} failed`, error);
    } finally {
      clearTimeout(timer);
      stopListening();
      abort();
    }
  }

  /** @param {Call} call */
  #requestLine({ path, method = "GET" }) {
    return { method, url: below(this.base, path) };
  }

  /**
   * @param {Call} call
   * @param {AbortSignal} signal
   */
  async #headers(call, signal) {
    const { headers: given } = this.#options;
    const { method, url } = this.#requestLine(call);
    const headers = new Headers({ Accept: "application/json" });
    const token = method !== "GET" && csrfToken(url);
    if (token) headers.set("X-CSRFToken", token);
    if (this.caller) headers.set(CALLER, this.caller);
    const theirs = typeof given === "function" ? await unlessAborted(given(), signal) : given;
    const added = { ...theirs, ...call.headers };
    for (const [name, value] of Object.entries(added)) headers.set(name, value);
    return headers;
  }

  /**
   * @param {Call} call
   * @param {AbortSignal} signal
   */
  async #fetch(call, signal) {
    const { body } = call;
    const { fetch = globalThis.fetch } = this.#options;
    const { method, url } = this.#requestLine(call);
    const headers = await this.#headers(call, signal);

    /** @type {RequestInit} */
    const init = { method, headers, signal };
    // A browser would remember a 301 for good. For a write, this would only cost a preflight.
    // React Native has no such option, and would add a parameter to the URL in its place.
    if (method === "GET" && "cache" in Request.prototype) init.cache = "no-store";
    if (body instanceof FormData) {
      headers.set("X-Requested-With", "fetch");
      init.body = body;
    } else if (body instanceof EncodedForm) {
      headers.set("X-Requested-With", "fetch");
      headers.set("Content-Type", body.type);
      init.body = body.bytes;
    } else if (body) {
      headers.set("Content-Type", "application/json");
      init.body = toJson(body);
    }
    return fetch(url.href, init);
  }

  /**
   * Note how long the response asks to wait. A date is measured on the server's own clock.
   * @param {Headers} headers
   * @param {number} longest
   */
  #noteBackoff(headers, longest) {
    const now = Date.parse(headers.get("Date") ?? "");
    for (const name of ["Retry-After", "Backoff"]) {
      const value = headers.get(name) ?? "";
      const asked = /^[\d.]+$/.test(value) ? Number(value) * 1000 : Date.parse(value) - now;
      const ms = Math.min(asked, longest);
      if (ms > 0) this.#backoffUntil = Math.max(this.#backoffUntil, performance.now() + ms);
    }
  }
}

/**
 * Return the body, or undefined if it is not JSON. It throws if the connection breaks.
 * @param {Response} response
 */
async function jsonIn(response) {
  const text = await response.text();
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

/**
 * @template Value
 * @param {Value | Promise<Value>} value
 * @param {AbortSignal} signal
 * @returns {Promise<Value>}
 */
function unlessAborted(value, signal) {
  return new Promise((resolve, reject) => {
    signal.addEventListener("abort", () => reject(reasonOf(signal)));
    Promise.resolve(value).then(resolve, reject);
  });
}

/**
 * Return Django's CSRF token, for the page's own site alone. Each login changes it.
 * @param {Address} url
 */
function csrfToken(url) {
  if (!globalThis.document || url.origin !== globalThis.location?.origin) return undefined;
  const inCookie = document.cookie.match(/(?:^|; )csrftoken=([^;]+)/)?.[1];
  return inCookie ?? document.querySelector("[name=csrfmiddlewaretoken]")?.getAttribute("value");
}
