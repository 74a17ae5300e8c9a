// Stores the page and its files, for worker.js to answer with when the server does not.

export async function keepPage() {
  if (!navigator.serviceWorker) return; // Browsers give them only to HTTPS and localhost.
  // These are all the modules that the page has imported, the client's too.
  const loaded = performance.getEntriesByType("resource").map(({ name }) => name);
  const files = new Set(loaded.filter((url) => /\.(js|css)$/.test(url)));
  // Once the login has ended, a redirect would store the login form as the board.
  const page = new Request(location.pathname, { redirect: "error" });
  const cache = await caches.open("board");
  await navigator.serviceWorker.register("/board-worker.js", { scope: location.pathname });
  // It stores all or none, so the page and its scripts are always of one version.
  await cache.addAll([page, ...files]);
}

/** Resolves to whether one was stored. */
export async function forgetPage() {
  return Boolean(await globalThis.caches?.delete("board"));
}
