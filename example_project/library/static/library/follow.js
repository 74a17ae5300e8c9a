// Follows the state: by stream while that works, and by polling while it does not.

/** @import { Connection } from "django-fieldspace" */

/**
 * @typedef {Record<string, unknown>} Section
 *
 * @typedef {object} StateCapability As the manifest declares it.
 * @property {string} endpoint
 * @property {string} stream
 * @property {{ refresh_interval_seconds: number }} metadata
 */

/**
 * Whenever the stream is down, it polls at the declared interval and reopens it.
 * @param {StateCapability} capability
 * @param {(state: Section) => void} onChange
 * @param {(connection: Connection) => void} onConnection
 */
export function followState({ endpoint, stream, metadata }, onChange, onConnection) {
  const interval = metadata.refresh_interval_seconds * 1000;

  function open() {
    /** @type {Section} A new stream begins with the whole state. */
    let state = {};
    const source = new EventSource(stream);
    source.addEventListener("open", () => onConnection("live"));
    source.addEventListener("error", () => onConnection("polling"));
    source.addEventListener("resync", () => {
      state = {};
    });
    source.addEventListener("state_update", (event) => {
      state = merge(state, JSON.parse(event.data));
      onChange(state);
    });
    return source;
  }

  async function poll() {
    try {
      const response = await fetch(endpoint);
      if (!response.ok) throw new Error(response.statusText);
      const { state } = await response.json();
      onChange(state);
      onConnection("polling");
    } catch {
      onConnection("offline");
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
