// The service worker. If the network fails, it answers with what offline.js has stored.

/** @typedef {Event & { request: Request, respondWith(answer: Promise<Response>): void }} Fetch */

addEventListener("fetch", (untyped) => {
  const event = /** @type {Fetch} */ (untyped);
  const { request } = event;
  // The API's requests are left alone: the client has its own copy of the records.
  if (!["document", "script", "style"].includes(request.destination)) return;
  event.respondWith(fetch(request).catch(() => stored(request)));
});

/** @param {Request} request */
async function stored(request) {
  const options = { cacheName: "board", ignoreSearch: true, ignoreVary: true };
  return (await caches.match(request, options)) ?? Response.error();
}
