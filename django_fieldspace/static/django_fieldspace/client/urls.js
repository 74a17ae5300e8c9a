// Reads and builds URLs. React Native has a `URL`, but it joins paths wrongly and normalises nothing.

import { invalid } from "./errors.js";

/** @typedef {{ origin: string, pathname: string, href: string }} Address */

const ABSOLUTE = /^(https?):\/\/([\w.-]+|\[[\da-f:.]+\])(?::(\d+))?(\/[^?#]*)?([?#].*)?$/i;
/** @type {Record<string, string>} */
const DEFAULT_PORTS = { http: "80", https: "443" };

/**
 * Return the API's address, which ends with a slash. As a string it is its `href`.
 * @param {string} url
 * @returns {Address}
 */
export function baseOf(url) {
  const page = globalThis.location?.href;
  if (!page && !/^https?:\/\//i.test(url)) {
    throw invalid(
      `Outside a browser the url must begin with http:// or https://, unlike "${url}".`,
    );
  }
  const base = parseUrl(url.replace(/\/*$/, "/"), page);
  if (!base) throw invalid(`"${url}" is not a URL.`);
  return base;
}

/**
 * Return the address of a path, with any query, below the API's.
 * @param {Address} base
 * @param {string} path
 */
export function below(base, path) {
  const [, own, query] = /** @type {string[]} */ (path.match(/^([^?]*)(.*)$/s));
  return addressFrom(base.origin, base.pathname + own, query);
}

/**
 * @param {string} path
 * @param {Record<string, string>} query
 */
export function withQuery(path, query) {
  const pairs = Object.entries(query).map((pair) => pair.map(encodeURIComponent).join("="));
  return pairs.length ? `${path}?${pairs.join("&")}` : path;
}

/**
 * Return a URL's parts, or undefined if it is none. Only a standard `URL` reads a relative one.
 * @param {string} url
 * @param {string} [base]
 * @returns {Address | undefined}
 */
export function parseUrl(url, base) {
  const Standard = standardUrl();
  try {
    return Standard ? new Standard(url, base) : parseAbsolute(url);
  } catch {
    return undefined;
  }
}

function standardUrl() {
  try {
    return new globalThis.URL("../b", "http://a/c/d").href === "http://a/b" && globalThis.URL;
  } catch {
    return false;
  }
}

/**
 * Normalise as the standard does, so that a polyfill of `URL` does not rename what is stored.
 * @param {string} url
 */
function parseAbsolute(url) {
  const [, given, host, port, path = "/", rest = ""] = url.match(ABSOLUTE) ?? [];
  if (!given) return undefined;
  const scheme = given.toLowerCase();
  const shownPort = port && port !== DEFAULT_PORTS[scheme] ? `:${port}` : "";
  const pathname = path.replace(/[^!-~]+/g, encodeURIComponent);
  return addressFrom(`${scheme}://${host.toLowerCase()}${shownPort}`, pathname, rest);
}

/**
 * @param {string} origin
 * @param {string} pathname
 * @param {string} rest
 */
function addressFrom(origin, pathname, rest) {
  const href = origin + pathname + rest;
  return { origin, pathname, href, toString: () => href };
}
