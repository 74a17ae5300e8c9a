// Stores the page and its files, for worker.js to answer with when the server cannot be reached.

export async function keepPage() {
  if (!navigator.serviceWorker) return; // Browsers give them only to HTTPS and localhost.
  const loaded = performance.getEntriesByType("resource").map(({ name }) => name);
  const files = new Set(loaded.filter((url) => /\.(js|css)$/.test(url)));
  await navigator.serviceWorker.register("/board-worker.js", { scope: location.pathname });
  // It stores all or none, so the page and its scripts are always of one version.
  const cache = await caches.open("board");
  await cache.addAll([location.pathname, ...files]);
}
