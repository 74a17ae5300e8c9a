// Files: in transactions, downloaded, and kept on the device within a limit.

import assert from "node:assert/strict";
import { test } from "node:test";

import { memoryStore } from "django-fieldspace";

import { API, Network, call, login, newTask, offline, open, states, unique, until } from "./support.js";

const fileOf = (text) => new File([text], "note.txt");
const textOf = async (tasks, id) => (await tasks.file(id, "attachment")).text();
const downloads = (network) => network.requests.filter(({ path }) => path.includes("/files/"));

/** Give a task a file as another user, not through the client. */
async function attach({ id }, text) {
  const body = new FormData();
  body.append("attachment", fileOf(text));
  const headers = { ...login("demo2"), "X-Requested-With": "fetch" };
  const response = await fetch(`${API}/tasks/${id}`, { method: "PATCH", headers, body });
  assert.equal(response.status, 200);
  return (await response.json()).data;
}

const taskWith = async (text) => attach(await newTask(), text);

/** A store that tells which files it holds, and whose saves fail while `isFull` says so. */
function watchedStore() {
  const memory = memoryStore();
  const blobs = new Map();
  const store = {
    isFull: () => false,
    texts: async () => (await Promise.all([...blobs.values()].map((blob) => blob.text()))).sort(),
    async open(name) {
      const shelf = await memory.open(name);
      const save = async (revision, changes) => {
        const after = new Map(blobs);
        for (const [table, key, blob] of changes) {
          if (table === "blobs") blob ? after.set(key, blob) : after.delete(key);
        }
        const adds = changes.some(([, , value]) => value !== undefined);
        if (adds && store.isFull(after.size)) throw new DOMException("No room.", "QuotaExceededError");
        if (!(await shelf.save(revision, changes))) return false;
        blobs.clear();
        after.forEach((blob, key) => blobs.set(key, blob));
        return true;
      };
      return { ...shelf, save };
    },
  };
  return store;
}

const holding = (store, texts) => until(async () => String(await store.texts()) === String(texts));

test("a transaction with files is applied once, and whole or not at all", async (t) => {
  const task = await newTask();
  const { db, network, tasks, rejections } = await open(t);
  network.cut();
  const title = unique("With a file");
  const make = (text) => {
    return db.transaction((tx) => {
      tx.collection("tasks").call(task.id, "postpone", { by: 1 });
      const made = tx.collection("tasks").create({ project: task.project, title, attachment: fileOf(`new ${text}`) });
      tx.collection("tasks").update(task.id, { attachment: fileOf(`old ${text}`) });
      tx.collection("comments").create({ task: made.id, text });
      return made;
    });
  };
  const [made] = [await make("one"), await make("")];
  network.loseNextReply();
  network.mend();
  await db.settled();
  assert.deepEqual([(await call("demo", "GET", `tasks?title=${title}`)).length, tasks.get(task.id).order], [1, 1]);
  assert.deepEqual(Object.keys(rejections[0].error.details.fields), ["text"]);
  const other = await open(t, { as: "demo2" });
  assert.deepEqual([await textOf(other.tasks, made.id), await textOf(other.tasks, task.id)], ["new one", "old one"]);

  await db.outbox.retry(rejections[0].id, ({ collection, data }) =>
    collection === "comments" ? { ...data, text: "two" } : data,
  );
  await db.settled();
  assert.deepEqual([await textOf(tasks, task.id), states(db), downloads(network)], ["old ", [], []]);
});

test("a lone upload goes to the record's own URL, and a transaction waits for a server that takes it", async (t) => {
  const [one, two] = [await newTask(), await newTask()];
  const { db, network, tasks } = await open(t);
  const error = { code: "unsupported_media_type", message: "Send JSON.", details: {} };
  network.intercept = ({ path, body }, send) => {
    return path === "batch" && body instanceof FormData ? Response.json({ error }, { status: 415 }) : send();
  };
  await db.transaction((tx) => {
    tx.collection("tasks").update(one.id, { title: "Together" });
    tx.collection("tasks").update(one.id, { attachment: fileOf("one") });
  });
  await tasks.update(two.id, { attachment: fileOf("two") });
  await until(() => String(states(db)) === "held");
  assert.match(db.outbox.list()[0].error.message, /takes no files in a transaction/);
  assert.ok(network.writes.some(({ path, response }) => path === `tasks/${two.id}` && response.ok));
  network.intercept = (request, send) => send();
  await db.settled();
  assert.match((await call("demo", "GET", `tasks/${one.id}`)).attachment, /note/);
});

test("one's own upload can be opened while it waits, as it is accepted, and offline after a restart", async (t) => {
  const { project } = await newTask();
  const store = memoryStore();
  const { db, network, tasks } = await open(t, { store });
  network.cut();
  const { id } = await tasks.create({ project, title: "Photo", attachment: fileOf("mine") });
  const opened = [];
  tasks.subscribe(() => opened.push(textOf(tasks, id)));
  network.mend();
  await db.settled();
  assert.deepEqual([new Set(await Promise.all(opened)), downloads(network)], [new Set(["mine"]), []]);
  await tasks.update(id, { title: "Renamed" });
  await db.settled();
  await db.close();
  const again = await open(t, { store, network: offline() });
  assert.deepEqual([typeof again.tasks.get(id).attachment, await textOf(again.tasks, id)], ["string", "mine"]);
});

test("another's file is not overwritten after an upload whose URL was never learned", async (t) => {
  const task = await newTask();
  const { db, network, tasks, rejections } = await open(t);
  network.intercept = async ({ isWrite, headers }, send) => {
    if (!isWrite) return send();
    // The repeat is refused, so only the cancelling of its key tells that it was applied.
    if (network.writes.length === 2) headers.set("Barred", "partial_update");
    if (network.writes.length > 1) return send();
    await send();
    await tasks.update(task.id, { attachment: fileOf("My second") });
    await attach(task, "Theirs");
    throw new TypeError("The reply was lost.");
  };
  await tasks.update(task.id, { attachment: fileOf("My first") });
  await db.settled();
  assert.deepEqual([await textOf(tasks, task.id), rejections[0]?.error.code], ["Theirs", "edit_conflict"]);
});

test("a file is downloaded once, for all who ask and for other tabs", async (t) => {
  const { id } = await taskWith("theirs");
  const store = memoryStore();
  const [first, second] = [await open(t, { store }), await open(t, { store })];
  assert.deepEqual(await Promise.all([textOf(first.tasks, id), textOf(first.tasks, id)]), ["theirs", "theirs"]);
  await second.db.settled();
  assert.deepEqual([await textOf(first.tasks, id), await textOf(second.tasks, id)], ["theirs", "theirs"]);
  assert.deepEqual([downloads(first.network).length, downloads(second.network).length], [1, 0]);
});

test("a file that has been replaced or cleared is dropped, and never given again", async (t) => {
  const task = await taskWith("old");
  const store = watchedStore();
  const { db, network, tasks } = await open(t, { store });
  await textOf(tasks, task.id);
  await attach(task, "new");
  await db.settled();
  network.cut();
  await assert.rejects(textOf(tasks, task.id), { code: "not_cached", message: /is not on this device/ });
  await holding(store, []);
  network.mend();
  assert.equal(await textOf(tasks, task.id), "new");
  await tasks.update(task.id, { attachment: null });
  await assert.rejects(textOf(tasks, task.id), { code: "no_file", message: /has no file in attachment/ });
  await holding(store, []);
});

test("a file that is overwritten under the same URL is fetched again", async (t) => {
  const task = await taskWith("old");
  const { db, tasks } = await open(t);
  await textOf(tasks, task.id);
  await tasks.call(task.id, "overwrite", { text: "newer" });
  await db.settled();
  assert.deepEqual([tasks.get(task.id).attachment, await textOf(tasks, task.id)], [task.attachment, "newer"]);
});

test("a new signature in a file's URL is no change", async (t) => {
  const { id } = await taskWith("signed");
  const network = Object.assign(new Network(), { headers: { Deploy: "signed" } });
  const { db, tasks } = await open(t, { network, stream: false });
  const { attachment } = tasks.get(id);
  await textOf(tasks, id);
  await call("demo2", "PATCH", `tasks/${id}`, { title: "Renamed" });
  await db.settled();
  assert.notEqual(tasks.get(id).attachment, attachment);
  network.cut();
  assert.equal(await textOf(tasks, id), "signed");
  network.mend();
  assert.deepEqual([await textOf(tasks, id), await textOf(tasks, id)], ["signed", "signed"]);
  const statuses = downloads(network).flatMap(({ response }) => response?.status ?? []);
  assert.deepEqual(statuses, [200, 304]);
});

test("a portal's page is neither given nor kept", async (t) => {
  const { id } = await taskWith("real");
  const store = watchedStore();
  const { network, tasks } = await open(t, { store });
  const headers = { "Content-Type": "text/html" };
  for (const status of [200, 403, 404, 511]) {
    network.intercept = () => new Response("<h1>Log in to the wifi</h1>", { status, headers });
    await assert.rejects(textOf(tasks, id), { code: "not_cached", message: /API/ });
  }
  assert.deepEqual(await store.texts(), []);
  network.intercept = (request, send) => send();
  assert.equal(await textOf(tasks, id), "real");
});

test("the files that were used longest ago make room, also after a restart", async (t) => {
  const [one, two, six] = [await taskWith("one"), await taskWith("two"), await taskWith("six")];
  const options = { store: watchedStore(), fileCacheBytes: 6 };
  const first = await open(t, options);
  for (const { id } of [one, two, one]) await textOf(first.tasks, id);
  await first.db.settled();
  await first.db.close();
  await textOf((await open(t, options)).tasks, six.id);
  assert.deepEqual(await options.store.texts(), ["one", "six"]);
});

test("a file that is larger than the cache is an error that carries it, and evicts nothing", async (t) => {
  const [small, large] = [await taskWith("one"), await newTask()];
  const store = watchedStore();
  const { db, tasks, rejections } = await open(t, { store, fileCacheBytes: 6 });
  await textOf(tasks, small.id);
  await tasks.update(large.id, { attachment: fileOf("far too large") });
  assert.equal(await textOf(tasks, large.id), "far too large");
  await db.settled();
  const error = await textOf(tasks, large.id).catch((thrown) => thrown);
  assert.match(`${error.code} ${error.message}`, /^cache_full .*it has 13 bytes, and fileCacheBytes is 6/);
  assert.deepEqual([await error.details.file.text(), await store.texts(), rejections], ["far too large", ["one"], []]);
});

test("in a full store a file takes another's place, and the cache gives way to an edit", async (t) => {
  const [one, two] = [await taskWith("one"), await taskWith("two")];
  const store = watchedStore();
  const { db, tasks, rejections } = await open(t, { store });
  store.isFull = (files) => files > 1;
  for (const { id } of [one, two]) await textOf(tasks, id);
  assert.deepEqual(await store.texts(), ["two"]);

  store.isFull = (files) => files > 0;
  await tasks.update(one.id, { attachment: fileOf("mine") });
  await db.settled();
  assert.deepEqual([await store.texts(), rejections, states(db)], [[], [], []]);
  const error = await textOf(tasks, one.id).catch((thrown) => thrown);
  assert.match(`${error.code} ${error.message}`, /^cache_full .*QuotaExceededError/);
  assert.equal(await error.details.file.text(), "mine");
});

test("a file goes with its record, and with the user's copy", async (t) => {
  const [deleted, released, kept] = [await taskWith("deleted"), await taskWith("released"), await taskWith("kept")];
  const store = watchedStore();
  const { db, tasks } = await open(t, { store, collections: { tasks: { onDemand: true } } });
  const follows = [deleted, released, kept].map(({ title }) => db.follow("tasks", { title }));
  await Promise.all(follows.map(({ ready }) => ready));
  for (const { id } of [deleted, released, kept]) await textOf(tasks, id);
  await call("demo2", "DELETE", `tasks/${deleted.id}`);
  await holding(store, ["kept", "released"]);
  follows[1].release();
  await holding(store, ["kept"]);
  await assert.rejects(textOf(tasks, released.id), { code: "not_found" });
  await tasks.create({ project: kept.project, title: "In no filter", attachment: fileOf("unfollowed") });
  await db.settled();
  await holding(store, ["kept"]);
  await db.close({ forget: true });
  assert.deepEqual(await store.texts(), []);
  await assert.rejects(textOf(tasks, kept.id), { code: "closed" });
});

test("a file goes when its collection is refused, and one that arrives too late is not kept", async (t) => {
  const [early, late] = [await taskWith("early"), await taskWith("late")];
  const store = watchedStore();
  const { db, network, tasks } = await open(t, { store });
  await textOf(tasks, early.id);
  network.intercept = async ({ path }, send) => {
    const response = await send();
    if (!path.includes("/files/")) return response;
    network.headers.Barred = "tasks";
    await db.settled();
    await holding(store, []);
    return response;
  };
  await textOf(tasks, late.id);
  assert.deepEqual(await store.texts(), []);
});

test("a field that is unknown, no file or refused gives an error that names the cause", async (t) => {
  const { id } = await taskWith("secret");
  const { network, tasks } = await open(t);
  for (const field of ["atachment", "title", "constructor", undefined]) {
    const message = `${field} is not a file field of tasks. It has attachment.`;
    await assert.rejects(tasks.file(id, field), { name: "FieldSpaceError", code: "invalid", message });
  }
  await assert.rejects(tasks.update(id, { attachment: { uri: "file:///a.txt" } }), /a uri, a name and a type/);
  network.headers.Barred = "retrieve";
  await assert.rejects(textOf(tasks, id), { code: "forbidden", status: 403 });
});
