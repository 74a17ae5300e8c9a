// Requests to the API: credentials, time limits, errors, and the server's wish for quiet.

import { FieldSpaceError } from "./errors.js";
import { Alarm } from "./waiting.js";

/** @import { Fields, Options } from "./types.js" */

/**
 * @typedef {object} Call
 * @property {string} path From the API's URL, or from the site's root if it begins with a slash.
 * @property {string} [method]
 * @property {Record<string, string>} [headers]
 * @property {Fields | FormData} [body]
 * @property {number} [patience] How long to wait for the response to begin, in milliseconds.
 */

export const PATIENCE_MS = 60_000;
const LONGEST_BODY_MS = 600_000;
const CALLER = "Fieldspace-Caller";

export class Http {
  /** The user whom requests are for. The server refuses them if the credentials are another's. */
  caller = "";
  #quietUntil = 0;
  #options;
  #signal;
  #alarm;

  /**
   * @param {Options} options
   * @param {AbortSignal} signal Ends every request.
   */
  constructor(options, signal) {
    this.base = new URL(options.url.replace(/\/*$/, "/"), globalThis.location?.href);
    this.#options = options;
    this.#signal = signal;
    this.#alarm = new Alarm(signal);
  }

  /** Wait for as long as `Retry-After` or `Backoff` has asked. */
  async quiet() {
    while (!this.#signal.aborted && performance.now() < this.#quietUntil) {
      await this.#alarm.sleep(this.#quietUntil - performance.now());
    }
  }

  /**
   * @param {Call} call
   * @returns {Promise<{ body: Fields, caller: string }>}
   */
  json(call) {
    return this.request(call, async (response, allow) => {
      allow(LONGEST_BODY_MS);
      return { body: await response.json(), caller: response.headers.get(CALLER) ?? "" };
    });
  }

  /**
   * @template Result
   * @param {Call} call
   * @param {(response: Response, allow: (ms: number) => void) => Promise<Result>} read
   *   Reads a successful response. `allow` sets the time that is left.
   * @param {AbortController} controller
   */
  async request(call, read, controller = new AbortController()) {
    const abort = () => controller.abort();
    /** @type {ReturnType<typeof setTimeout> | undefined} */
    let timer;
    const allow = (/** @type {number} */ ms) => {
      clearTimeout(timer);
      timer = setTimeout(abort, ms);
    };
    this.#signal.addEventListener("abort", abort);
    try {
      this.#signal.throwIfAborted();
      allow(call.patience ?? PATIENCE_MS);
      const response = await this.#fetch(call, controller.signal);
      this.#noteQuiet(response.headers);
      if (!response.ok) throw await errorIn(response);
      return await read(response, allow);
    } catch (error) {
      if (error instanceof FieldSpaceError) throw error;
      const message = `The request to ${new URL(call.path, this.base)} failed: ${error}`;
      throw Object.assign(new FieldSpaceError("unreachable", message), { cause: error });
    } finally {
      clearTimeout(timer);
      this.#signal.removeEventListener("abort", abort);
      abort();
    }
  }

  /**
   * @param {Call} call
   * @param {AbortSignal} signal
   */
  async #fetch({ path, method = "GET", headers: own, body }, signal) {
    const { fetch = globalThis.fetch, headers: given } = this.#options;
    const url = new URL(path, this.base);
    const headers = new Headers({ Accept: "application/json" });
    const token = method !== "GET" && csrfToken(url);
    if (token) headers.set("X-CSRFToken", token);
    if (this.caller) headers.set(CALLER, this.caller);
    const theirs = typeof given === "function" ? await unlessAborted(given(), signal) : given;
    for (const [name, value] of Object.entries({ ...theirs, ...own })) headers.set(name, value);

    /** @type {RequestInit} */
    const init = { method, headers, signal, cache: "no-store" };
    if (body instanceof FormData) {
      headers.set("X-Requested-With", "fetch");
      init.body = body;
    } else if (body) {
      headers.set("Content-Type", "application/json");
      init.body = JSON.stringify(body);
    }
    return fetch(url.href, init);
  }

  /** @param {Headers} headers */
  #noteQuiet(headers) {
    for (const name of ["Retry-After", "Backoff"]) {
      const value = headers.get(name) ?? "";
      const ms = /^[\d.]+$/.test(value) ? Number(value) * 1000 : Date.parse(value) - Date.now();
      if (ms > 0) this.#quietUntil = Math.max(this.#quietUntil, performance.now() + ms);
    }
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
    signal.addEventListener("abort", () => reject(signal.reason));
    Promise.resolve(value).then(resolve, reject);
  });
}

/**
 * Django's CSRF token, which is for the page's own site alone. Each login changes it.
 * @param {URL} url
 */
function csrfToken(url) {
  if (!globalThis.document || url.origin !== location.origin) return undefined;
  const inCookie = document.cookie.match(/(?:^|; )csrftoken=([^;]+)/)?.[1];
  return inCookie ?? document.querySelector("[name=csrfmiddlewaretoken]")?.getAttribute("value");
}

/** @param {Response} response */
async function errorIn(response) {
  const { status, url } = response;
  const body = await response.json().catch(() => null);
  const error = body?.error;
  if (error?.code) return new FieldSpaceError(error.code, error.message, status, error.details);
  if (status === 413) {
    return new FieldSpaceError("payload_too_large", "A proxy refused this as too large.", status);
  }
  const message = `${url} answered ${status}, and not in the way of a FieldSpace API.`;
  return new FieldSpaceError("unreachable", message, status);
}
