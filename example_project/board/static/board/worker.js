// The service worker. If the server fails or hangs, it answers with what offline.js has stored.

/**
 * @typedef {object} Fetch
 * @property {Request} request
 * @property {string} clientId The page that asks.
 * @property {string} resultingClientId The page that is being opened.
 * @property {(answer: Promise<Response>) => void} respondWith
 */

const PATIENCE_MS = 3000;

/** The pages that have given up on the server. Their other files do not wait for it again. */
const givenUp = new Set();

addEventListener("fetch", (untyped) => {
  const event = /** @type {Event & Fetch} */ (untyped);
  // The API's requests are left alone: the client has its own copy of the records.
  if (!["document", "script", "style"].includes(event.request.destination)) return;
  event.respondWith(answer(event.request, event.resultingClientId || event.clientId));
});

/**
 * @param {Request} request
 * @param {string} page
 */
async function answer(request, page) {
  const options = { cacheName: "board", ignoreSearch: true, ignoreVary: true };
  const stored = await caches.match(request, options);
  if (!stored) return fetch(request);
  if (givenUp.has(page)) return stored;

  /** @type {Promise<undefined>} */
  const timeout = new Promise((resolve) => setTimeout(resolve, PATIENCE_MS));
  const fresh = await Promise.race([fetch(request).catch(() => undefined), timeout]);
  if (fresh && fresh.status < 500) return fresh;
  givenUp.add(page);
  return stored;
}
