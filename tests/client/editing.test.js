// Edits: how they show, how they are sent, and what happens when they meet other people's.

import assert from "node:assert/strict";
import { test } from "node:test";

import { connect, memoryStore } from "django-fieldspace";

import { API, Network, call, login, newTask, open, unique, until } from "./support.js";

const LIBRARY = { user: "admin", collections: ["videos", "articles"] };

test("an edit shows at once, and never flickers on its way to the server", async (t) => {
  const task = await newTask({ title: "Old" });
  const { db, tasks } = await open(t);
  const titles = [];
  tasks.subscribe((rows) => titles.push(rows.find(({ id }) => id === task.id).title));
  const saving = tasks.update(task.id, { title: "New" });
  assert.equal(tasks.get(task.id).title, "New");
  assert.equal(db.status.unsent, 1);
  await saving;
  await db.settled();
  assert.deepEqual(titles, ["Old", ...titles.slice(1).fill("New")]);
  assert.deepEqual(tasks.get(task.id), await call("demo", "GET", `tasks/${task.id}`));
  assert.equal(db.status.unsent, 0);
});

test("edits made offline outlast a restart, and are sent in order", async (t) => {
  const { project } = await newTask();
  const store = memoryStore();
  const first = await open(t, { store });
  first.network.cut();
  const task = await first.tasks.create({ project, title: "  Trimmed by the server  " });
  const comment = await first.comments.create({ task: task.id, text: "First" });
  await first.tasks.update(task.id, { title: "Second title" });
  const doomed = await first.tasks.create({ project, title: " Doomed " });
  await first.tasks.delete(doomed.id);
  await first.db.close();

  const { db, network, tasks, rejections } = await open(t, { store, network: first.network });
  assert.equal(tasks.get(task.id).title, "Second title");
  await until(() => db.status.connection === "offline");
  assert.equal(db.status.unsent, 5);
  network.mend();
  await db.settled();
  assert.deepEqual(rejections, []);
  assert.equal((await call("demo", "GET", `tasks/${task.id}`)).title, "Second title");
  assert.equal((await call("demo", "GET", `comments/${comment.id}`)).text, "First");
  assert.equal(tasks.get(doomed.id), undefined);
});

test("a record whose id the server assigns is made offline, and made once", async (t) => {
  const { db, network, videos, articles, rejections } = await open(t, LIBRARY);
  network.cut();
  const title = unique("Video");
  const video = await videos.create({ title });
  assert.match(video.id, /^local-/);
  await videos.update(video.id, { duration: 90 });
  const article = await articles.create({ title, url: `https://example.com/${video.id}`, extra: { of: [video.id] } });
  network.loseNextReply();
  network.mend();
  await db.settled();
  const [stored, ...others] = await call("admin", "GET", `videos?title=${title}`);
  assert.deepEqual([stored.duration, others, rejections], [90, [], []]);
  assert.deepEqual(videos.get(video.id), stored);
  assert.equal(videos.all().filter((row) => row.title === title).length, 1);
  assert.deepEqual(articles.get(article.id).extra, { of: [stored.id] });
  assert.ok(network.writes.some(({ response }) => response?.headers.get("Idempotent-Replayed") === "true"));
});

test("edits to different fields both survive, and of the same field the server's stays", async (t) => {
  const task = await newTask();
  const { db, network, tasks, rejections } = await open(t);
  network.cut();
  await tasks.update(task.id, { title: "Mine", status: "done" });
  await call("demo2", "PATCH", `tasks/${task.id}`, { title: "Theirs", order: 5 });
  network.mend();
  await db.settled();
  const { title, status, order } = tasks.get(task.id);
  assert.deepEqual([title, status, order], ["Theirs", "done", 5]);
  const [{ writes, error }, ...others] = rejections;
  assert.deepEqual(writes, [{ action: "update", collection: "tasks", id: task.id, data: { title: "Mine" } }]);
  assert.deepEqual([error.code, error.details.conflicts, others], ["edit_conflict", ["title"], []]);
});

test("onConflict decides an update and a deletion", async (t) => {
  const [kept, deleted] = [await newTask({ title: "Base" }), await newTask()];
  const onConflict = ({ action, base, mine, theirs }) => (action === "delete" ? null : `${base} ${mine} ${theirs}`);
  const { db, network, tasks, rejections } = await open(t, { onConflict });
  network.cut();
  await tasks.update(kept.id, { title: "Mine" });
  await tasks.delete(deleted.id);
  for (const { id } of [kept, deleted]) await call("demo2", "PATCH", `tasks/${id}`, { title: "Theirs" });
  network.mend();
  await db.settled();
  assert.deepEqual([tasks.get(kept.id).title, tasks.get(deleted.id), rejections], ["Base Mine Theirs", undefined, []]);
});

test("deleting what another has edited, and editing what another has deleted, are rejected", async (t) => {
  const [edited, deleted] = [await newTask(), await newTask()];
  const { db, network, tasks, rejections } = await open(t);
  network.cut();
  await tasks.delete(edited.id);
  await tasks.update(deleted.id, { title: "Too late" });
  await call("demo2", "PATCH", `tasks/${edited.id}`, { title: "Still wanted" });
  await call("demo2", "DELETE", `tasks/${deleted.id}`);
  network.mend();
  await db.settled();
  const codes = rejections.map(({ error }) => error.code);
  assert.deepEqual(codes, ["edit_conflict", "not_found"]);
  assert.deepEqual([tasks.get(edited.id).title, tasks.get(deleted.id)], ["Still wanted", undefined]);
});

test("a refused edit is undone and reported, and the next one is sent", async (t) => {
  const task = await newTask();
  const { db, tasks, rejections } = await open(t);
  await tasks.update(task.id, { status: "no such status" });
  await tasks.update(task.id, { status: "doing" });
  await db.settled();
  assert.equal(tasks.get(task.id).status, "doing");
  assert.deepEqual([rejections.length, Object.keys(rejections[0].error.details.fields)], [1, ["status"]]);

  const guest = await open(t, { user: "guest" });
  await guest.tasks.update(task.id, { title: "Not allowed" });
  await guest.db.settled();
  assert.deepEqual([guest.rejections[0].error.status, guest.tasks.get(task.id).title], [403, task.title]);
});

test("an id that is taken is rejected, and one that was deleted can be used again", async (t) => {
  const { id: freed, project } = await newTask();
  const { db, network, tasks, rejections } = await open(t);
  network.cut();
  const taken = tasks.newId();
  await tasks.create({ id: taken, project, title: "Mine" });
  await newTask({ id: taken, title: "Theirs" });
  await tasks.delete(freed);
  await tasks.create({ id: freed, project, title: "Again" });
  network.mend();
  await db.settled();
  assert.deepEqual([tasks.get(taken).title, tasks.get(freed).title], ["Theirs", "Again"]);
  assert.deepEqual([rejections.length, rejections[0].error.status], [1, 412]);
});

test("where the user chooses the ids, create() needs one that fits in a URL", async (t) => {
  const { project } = await newTask();
  const network = new Network();
  network.intercept = async ({ path }, send) => {
    const response = await send();
    if (path !== "sync/collections") return response;
    const body = await response.json();
    body.data.tasks.id = "client"; // The example has no such model.
    return Response.json(body, { headers: response.headers });
  };
  const { db, tasks } = await open(t, { network });
  await assert.rejects(tasks.create({ project, title: "x" }), /needs an id of your choosing/);
  await assert.rejects(tasks.create({ id: "a/b", project, title: "x" }), /one step of a URL/);
  const { id } = await tasks.create({ id: crypto.randomUUID(), project, title: "Chosen" });
  await db.settled();
  assert.equal((await call("demo", "GET", `tasks/${id}`)).title, "Chosen");
});

test("a transaction is applied whole or not at all", async (t) => {
  const { project } = await newTask();
  const { db, network, tasks, comments, rejections } = await open(t);
  const withComment = (text) => (tx) => {
    const task = tx.collection("tasks").create({ project, title: "Parent" });
    tx.collection("tasks").update(task.id, { status: "doing" });
    return tx.collection("comments").create({ task: task.id, text });
  };
  const good = await db.transaction(withComment("Fine"));
  const bad = await db.transaction(withComment(""));
  const abandoned = db.transaction((tx) => {
    withComment("Abandoned")(tx);
    throw new Error("Never mind");
  });
  await assert.rejects(abandoned, /Never mind/);
  await db.settled();
  assert.deepEqual([tasks.get(good.task).status, comments.get(good.id).text], ["doing", "Fine"]);
  assert.deepEqual([tasks.get(bad.task), comments.get(bad.id)], [undefined, undefined]);
  assert.deepEqual([rejections.length, rejections[0].writes.length, network.writes.length], [1, 3, 2]);
});

test("a transaction does not conflict with what its own first write restamps", async (t) => {
  const [team] = await call("demo", "GET", "teams?name=Studio");
  const label = await call("demo", "POST", "labels", { team: team.id, name: unique("Old") });
  const task = await newTask({ labels: [label.id] });
  const { db, tasks, rejections } = await open(t);
  const name = unique("New");
  await db.transaction((tx) => {
    tx.collection("labels").update(label.id, { name });
    tx.collection("tasks").update(task.id, { title: "Relabelled" });
  });
  await db.settled();
  assert.deepEqual([rejections, tasks.get(task.id).title, tasks.get(task.id).label_names], [[], "Relabelled", [name]]);
});

test("a file that is chosen offline is uploaded once, and can be replaced and cleared", async (t) => {
  const { project } = await newTask();
  const { db, network, tasks, rejections } = await open(t);
  const download = async (id) => (await fetch(tasks.get(id).attachment, { headers: login("demo") })).text();
  network.cut();
  const { id, attachment } = await tasks.create({ project, title: "Notes", attachment: new File(["one"], "é.txt") });
  assert.equal(await attachment.text(), "one");
  network.loseNextReply();
  network.mend();
  await db.settled();
  assert.equal(await download(id), "one");
  assert.equal(network.writes.at(-1).response.headers.get("Idempotent-Replayed"), "true");

  network.cut();
  await tasks.update(id, { attachment: new File(["two"], "two.txt") });
  await tasks.update(id, { attachment: new File(["six"], "six.txt"), title: "More notes" });
  await call("demo2", "PATCH", `tasks/${id}`, { status: "done" });
  network.mend();
  await db.settled();
  assert.deepEqual([await download(id), tasks.get(id).title, tasks.get(id).status], ["six", "More notes", "done"]);
  await tasks.update(id, { attachment: null });
  await db.settled();
  assert.deepEqual([tasks.get(id).attachment, rejections], [null, []]);
});

test("a rejection waits in the store until a listener has had it", async (t) => {
  const task = await newTask();
  const options = { url: API, collections: ["tasks"], store: memoryStore() };
  const deaf = await connect({ ...options, headers: login("demo") });
  await deaf.collection("tasks").update(task.id, { title: "" });
  await deaf.settled();
  await deaf.close();
  const second = await open(t, options);
  await until(() => second.rejections.length);
  await second.db.close();
  const third = await open(t, options);
  await third.db.settled();
  assert.deepEqual([second.rejections[0].writes[0].id, third.rejections], [task.id, []]);
});

test("an edit that the store cannot keep fails, and is not sent", async (t) => {
  const task = await newTask();
  const memory = memoryStore();
  async function openFull(name) {
    const shelf = await memory.open(name);
    const isEdit = ([table]) => table === "outbox";
    const save = (revision, changes) => {
      return changes.some(isEdit) ? Promise.reject(new Error("Disk full")) : shelf.save(revision, changes);
    };
    return { ...shelf, save };
  }
  const { db, network, tasks } = await open(t, { store: { open: openFull } });
  await assert.rejects(tasks.update(task.id, { title: "Lost" }), /Disk full/);
  await db.settled();
  assert.deepEqual([tasks.get(task.id).title, network.writes], [task.title, []]);
});

test("tabs show each other's edits, send each once, and share one stream", async (t) => {
  const shared = { ...LIBRARY, store: memoryStore(), network: new Network() };
  const tabs = [await open(t, shared), await open(t, shared), await open(t, shared)];
  await until(() => tabs.every(({ db }) => db.status.connection === "live"));
  const streams = () => shared.network.requests.filter(({ path, signal }) => path === "sync/stream" && !signal.aborted);
  assert.equal(streams().length, 1);

  const title = unique("Tabs");
  await Promise.all(tabs.flatMap(({ videos }) => [1, 2].map((duration) => videos.create({ title, duration }))));
  await Promise.all(tabs.map(({ db }) => db.settled()));
  assert.equal(shared.network.writes.length, 6);
  for (const { videos } of tabs) assert.equal(videos.all().filter((row) => row.title === title).length, 6);

  await tabs[0].db.close();
  const video = await call("admin", "POST", "videos", { title: "After the first tab closed" });
  await until(() => tabs[1].videos.get(video.id) && tabs[2].videos.get(video.id));
});

test("tabs that have no locks still apply each edit once", async (t) => {
  const memory = memoryStore();
  const store = { open: async (name) => ({ ...(await memory.open(name)), lock: undefined }) };
  const tabs = [await open(t, { ...LIBRARY, store }), await open(t, { ...LIBRARY, store })];
  const title = unique("Unlocked");
  await Promise.all(tabs.flatMap(({ videos }) => [1, 2].map((duration) => videos.create({ title, duration }))));
  await Promise.all(tabs.map(({ db }) => db.settled()));
  assert.equal((await call("admin", "GET", `videos?title=${title}`)).length, 4);
  assert.deepEqual([tabs[0].rejections, tabs[1].rejections], [[], []]);
});
