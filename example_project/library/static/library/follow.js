// Follows the state, once for all tabs: by stream while that works, and otherwise by polling.

/** @import { Connection } from "django-fieldspace" */

/**
 * @typedef {Record<string, unknown>} Section
 *
 * @typedef {object} StateCapability As the manifest declares it.
 * @property {string} endpoint
 * @property {string} stream
 * @property {{ refresh_interval_seconds: number }} metadata
 *
 * @typedef {{ state?: Section, connection?: Connection }} Update
 */

/**
 * Over HTTP/1.1 a browser has six connections to a site, and each stream keeps one. So the tab that
 * holds a lock follows the state and tells the others. When it closes, the next gets the lock.
 * @param {StateCapability} capability
 * @param {(update: Update) => void} onUpdate
 */
export function followState(capability, onUpdate) {
  // Browsers give locks only to HTTPS and localhost.
  if (!navigator.locks) return followServer(capability, onUpdate);

  const updates = new BroadcastChannel("player updates");
  const arrivals = new BroadcastChannel("player arrivals");
  updates.addEventListener("message", (event) => onUpdate(event.data));
  arrivals.postMessage(null);

  navigator.locks.request("player", () => {
    /** @type {Update} */
    const latest = {};
    arrivals.addEventListener("message", () => updates.postMessage(latest));
    followServer(capability, (update) => {
      Object.assign(latest, update);
      updates.postMessage(update);
      onUpdate(update);
    });
    return new Promise(() => {}); // The lock is held until this settles.
  });
}

/**
 * Whenever the stream is down, it polls at the declared interval and reopens it.
 * @param {StateCapability} capability
 * @param {(update: Update) => void} onUpdate
 */
function followServer({ endpoint, stream, metadata }, onUpdate) {
  const interval = metadata.refresh_interval_seconds * 1000;

  function open() {
    /** @type {Section} A new stream begins with the whole state. */
    let state = {};
    const source = new EventSource(stream);
    source.addEventListener("resync", () => {
      state = {};
    });
    source.addEventListener("state_update", (event) => {
      state = merge(state, JSON.parse(event.data));
      onUpdate({ state, connection: "live" });
    });
    return source;
  }

  async function poll() {
    try {
      const response = await fetch(endpoint);
      if (response.status === 401) return onUpdate({ connection: "unauthorized" });
      if (!response.ok) throw new Error(response.statusText);
      const { state } = await response.json();
      onUpdate({ state, connection: "polling" });
    } catch {
      onUpdate({ connection: "offline" });
    }
  }

  /** @param {EventSource} source */
  async function watch(source) {
    if (source.readyState !== EventSource.OPEN) {
      source.close();
      await poll();
      source = open();
    }
    setTimeout(watch, interval, source);
  }

  setTimeout(watch, interval, open());
}

/**
 * Applies a JSON Merge Patch to a copy.
 * @param {unknown} target
 * @param {Section} patch
 * @returns {Section}
 */
function merge(target, patch) {
  // With no prototype, "__proto__" is a key like any other.
  const result = Object.create(null);
  if (isSection(target)) Object.assign(result, target);
  for (const [key, value] of Object.entries(patch)) {
    if (value === null) delete result[key];
    else if (isSection(value)) result[key] = merge(result[key], value);
    else result[key] = value;
  }
  return result;
}

/**
 * @param {unknown} value
 * @returns {value is Section}
 */
function isSection(value) {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}
