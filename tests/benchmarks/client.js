// Times the client with a small copy and a large one, in turns. It runs in Node and in a browser.

const WARM_UP = 5;

function median(values) {
  return values.toSorted((left, right) => left - right)[Math.floor(values.length / 2)];
}

function check(condition, what) {
  if (!condition) throw new Error(`The benchmark went wrong: ${what}.`);
}

/** Run `work` for each device in turn, and give the medians of its times: `{label: [small, large]}`. */
async function inTurns(devices, rounds, work) {
  const samples = new Map(devices.map((device) => [device, []]));
  for (let round = 0; round < rounds; round += 1) {
    for (const device of round % 2 ? devices.toReversed() : devices) samples.get(device).push(await work(device));
  }
  const medians = (label) => devices.map((device) => median(samples.get(device).map((times) => times[label])));
  return Object.fromEntries(Object.keys(samples.get(devices[0])[0]).map((label) => [label, medians(label)]));
}

/** The client of a user who has `size` articles and one task. */
class Device {
  /** The milliseconds during which a request was under way. */
  waited = 0;
  #requests = 0;
  #since = 0;
  #edits = 0;

  constructor(client, url, { size, id }) {
    Object.assign(this, { client, url, size, id });
  }

  #fetch = async (url, init) => {
    if (this.#requests++ === 0) this.#since = performance.now();
    try {
      const response = await fetch(url, init);
      await response.clone().arrayBuffer();
      return response;
    } finally {
      if (--this.#requests === 0) this.waited += performance.now() - this.#since;
    }
  };

  /** Time `connect()` and the first read of every row. */
  async #open() {
    const start = performance.now();
    this.db = await this.client.connect({
      url: this.url,
      collections: ["articles", "tasks"],
      user: this.id,
      headers: { Authorization: `Basic ${btoa(`has${this.size}:fieldspace`)}` },
      store: this.store,
      fetch: this.#fetch,
      stream: false,
      pollSeconds: 3600,
    });
    const rows = this.db.collection("articles").all();
    const time = performance.now() - start;
    check(rows.length === this.size, `${rows.length} rows show, of ${this.size}`);
    await this.db.settled();
    return time;
  }

  async firstSync() {
    await this.db?.close({ forget: true });
    this.store = globalThis.indexedDB ? this.client.indexedDBStore() : this.client.memoryStore();
    return { "First sync": await this.#open() };
  }

  async reload() {
    await this.db.close();
    return { Reload: await this.#open() };
  }

  async edit({ update, seen }) {
    const title = `Edit ${(this.#edits += 1)}`;
    const start = performance.now();
    const waitedBefore = this.waited;
    await update(title);
    const stored = performance.now() - start;
    check(seen() === title, `the listener has "${seen()}" after "${title}"`);
    await this.db.settled();
    const confirmed = performance.now() - start - (this.waited - waitedBefore);
    check(this.db.outbox.list().length === 0, "an edit was rejected");
    return { stored, confirmed };
  }
}

/** Each case starts its listeners, and gives `update(title)`, the title they have `seen()`, and `stop()`. */
const CASES = {
  "beside a collection with subscribe()"(db) {
    const tasks = db.collection("tasks");
    let task;
    const stops = [db.collection("articles").subscribe(() => {}), tasks.subscribe((rows) => ([task] = rows))];
    return {
      update: (title) => tasks.update(task.id, { title }),
      seen: () => task.title,
      stop: () => stops.forEach((stop) => stop()),
    };
  },

  "with subscribeChanges()"(db) {
    const articles = db.collection("articles");
    let [row] = articles.all();
    const stop = articles.subscribeChanges((changes) => ([{ row }] = changes));
    return { update: (title) => articles.update(row.id, { title }), seen: () => row.title, stop };
  },

  "with snapshot() at each change"(db) {
    const articles = db.collection("articles");
    let [row] = articles.all();
    let rows = articles.snapshot();
    const stop = articles.subscribeChanges((changes) => {
      if (articles.snapshot() !== rows) [{ row }] = changes;
      rows = articles.snapshot();
    });
    return { update: (title) => articles.update(row.id, { title }), seen: () => row.title, stop };
  },
};

/** The case of a live query that has every row. */
function throughTanStack({ createCollection, createLiveQueryCollection, fieldspaceCollectionOptions }) {
  return async (db) => {
    const articles = createCollection(fieldspaceCollectionOptions({ db, collection: "articles" }));
    const query = createLiveQueryCollection((q) => q.from({ article: articles }));
    const subscription = query.subscribeChanges(() => {});
    await query.preload();
    const [{ id }] = db.collection("articles").all();
    return {
      update: (title) => articles.update(id, (draft) => void (draft.title = title)).when("settled"),
      seen: () => query.get(id).title,
      async stop() {
        subscription.unsubscribe();
        await query.cleanup();
        await articles.cleanup();
      },
    };
  };
}

/** Give `{label: [milliseconds for each user]}`. `tanstack` is left out where it cannot be imported. */
export async function measure({ url, users, loads, edits }, client, tanstack) {
  const devices = users.map((user) => new Device(client, url, user));
  const results = {
    ...(await inTurns(devices, loads, (device) => device.firstSync())),
    ...(await inTurns(devices, loads, (device) => device.reload())),
  };
  const cases = { ...CASES, ...(tanstack && { "through TanStack DB": throughTanStack(tanstack) }) };
  for (const [name, start] of Object.entries(cases)) {
    const started = new Map();
    for (const device of devices) started.set(device, await start(device.db));
    const edit = (device) => device.edit(started.get(device));
    await inTurns(devices, WARM_UP, edit);
    const times = await inTurns(devices, edits, edit);
    for (const [until, medians] of Object.entries(times)) results[`Edit ${name}, until ${until}`] = medians;
    for (const { stop } of started.values()) await stop();
  }
  for (const { db } of devices) await db.close({ forget: true });
  return results;
}
