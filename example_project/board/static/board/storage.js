// Keeps the user's drafts and notices in localStorage, so that they outlast the page.
// A key begins with its kind: "draft" or "notice".

const PREFIX = `board ${document.body.dataset.user} `;

/** @param {string} key */
export function get(key) {
  return JSON.parse(localStorage.getItem(PREFIX + key) ?? "null") ?? undefined;
}

/**
 * @param {string} key
 * @param {unknown} value Undefined removes it.
 */
export function set(key, value) {
  if (value === undefined) localStorage.removeItem(PREFIX + key);
  else localStorage.setItem(PREFIX + key, JSON.stringify(value));
  dispatchEvent(new Event("storage")); // The browser tells only the other tabs.
}

/** @param {string} kind */
export function list(kind) {
  const keys = Object.keys(localStorage).filter((key) => key.startsWith(PREFIX + kind));
  return keys.map((key) => key.slice(PREFIX.length)).sort();
}

export function erase() {
  for (const key of list("")) set(key, undefined);
}
