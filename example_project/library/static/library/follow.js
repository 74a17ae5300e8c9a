// Follows a collection or the state: by stream while that works, and by polling while it does not.

/** Calls `poll` at the declared interval whenever the stream is down, and reopens a stream that gave up. */
function keepUp({ url, listeners, poll, seconds, onMode }) {
  let source;
  const open = () => {
    source = new EventSource(url());
    source.onopen = () => onMode("live");
    source.onerror = () => onMode("polling");
    for (const [name, listener] of Object.entries(listeners)) {
      source.addEventListener(name, (event) => listener(JSON.parse(event.data)));
    }
  };
  const isDown = () => source.readyState !== EventSource.OPEN;
  const tick = async () => {
    if (isDown()) {
      source.close(); // A new stream starts from what the poll found, not from its own last event.
      await poll().then(() => onMode("polling"), () => onMode("offline"));
      open();
    }
    setTimeout(tick, Math.max(seconds, 1) * 1000);
  };
  open();
  setTimeout(tick, Math.max(seconds, 1) * 1000);
}

export function followCollection({ endpoint, stream, metadata }, onChange, onMode) {
  const records = new Map();
  let cursor = "0";
  const apply = (changes) => {
    for (const record of changes) {
      if (record.deleted) records.delete(record.id);
      else records.set(record.id, record);
    }
    onChange(records);
  };
  const restart = () => {
    records.clear();
    cursor = "0";
  };
  const poll = async () => {
    let url = `${endpoint}?_since=${cursor}`;
    while (url) {
      const response = await fetch(url);
      if (response.status === 410) return restart();
      if (!response.ok) throw new Error(response.statusText);
      apply((await response.json()).data);
      url = response.headers.get("Next-Page");
      if (!url) cursor = response.headers.get("ETag").replace(/\D/g, "");
    }
  };
  const changes = (page) => {
    apply(page.data);
    cursor = page.cursor;
  };
  const url = () => `${stream}?_since=${cursor}`;
  keepUp({ url, listeners: { changes, resync: restart }, poll, seconds: metadata.refresh_interval_seconds, onMode });
}

function merge(target, patch) {
  if (typeof patch !== "object" || Array.isArray(patch)) return patch;
  const result = Object.assign(Object.create(null), typeof target === "object" && !Array.isArray(target) ? target : {});
  for (const [key, value] of Object.entries(patch)) {
    if (value === null) delete result[key];
    else result[key] = merge(result[key], value);
  }
  return result;
}

export function followState({ endpoint, stream, metadata }, onChange, onMode) {
  let state = {};
  const forget = () => (state = {});
  const poll = async () => {
    const response = await fetch(endpoint);
    if (!response.ok) throw new Error(response.statusText);
    onChange((await response.json()).state);
  };
  const listeners = { resync: forget, state_update: (patch) => onChange((state = merge(state, patch))) };
  const url = () => (forget(), stream); // A new stream begins with the whole state.
  keepUp({ url, listeners, poll, seconds: metadata.refresh_interval_seconds, onMode });
}
