// Follows the state: by stream while that works, and by polling while it does not.

function merge(target, patch) {
  if (typeof patch !== "object" || Array.isArray(patch)) return patch;
  const result = Object.assign(Object.create(null), typeof target === "object" && !Array.isArray(target) ? target : {});
  for (const [key, value] of Object.entries(patch)) {
    if (value === null) delete result[key];
    else result[key] = merge(result[key], value);
  }
  return result;
}

/** Takes the manifest's capability. Whenever the stream is down, it polls at the declared interval and reopens it. */
export function followState({ endpoint, stream, metadata }, onChange, onMode) {
  const interval = metadata.refresh_interval_seconds * 1000;
  let source;

  function open() {
    let state = {}; // A new stream begins with the whole state.
    source = new EventSource(stream);
    source.onopen = () => onMode("live");
    source.onerror = () => onMode("polling");
    source.addEventListener("resync", () => (state = {}));
    source.addEventListener("state_update", (event) => {
      state = merge(state, JSON.parse(event.data));
      onChange(state);
    });
  }

  async function poll() {
    const response = await fetch(endpoint);
    if (!response.ok) throw new Error(response.statusText);
    onChange((await response.json()).state);
  }

  async function tick() {
    if (source.readyState !== EventSource.OPEN) {
      source.close();
      await poll().then(() => onMode("polling"), () => onMode("offline"));
      open();
    }
    setTimeout(tick, interval);
  }

  open();
  setTimeout(tick, interval);
}
