// Edits: how they show, how they are sent, and what happens when they meet other people's.

import assert from "node:assert/strict";
import { test } from "node:test";

import { connect, memoryStore } from "django-fieldspace";

import { API, Network, call, login, newTask, open, unique, until } from "./support.js";

const LIBRARY = { as: "admin", collections: ["videos", "articles"] };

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

test("two devices that each take one from ten leave eight", async (t) => {
  const task = await newTask({ order: 10 });
  const onConflict = ({ base, mine, theirs }) => theirs + (mine - base);
  const devices = [await open(t, { onConflict }), await open(t, { onConflict }), await open(t, { onConflict })];
  for (const { network } of devices) network.cut();
  for (const { tasks } of devices) await tasks.update(task.id, { order: 9 });
  await devices[2].tasks.update(task.id, { order: 8 });
  const counts = [];
  for (const { db, network, tasks } of devices) {
    network.mend();
    await db.settled();
    counts.push(tasks.get(task.id).order);
  }
  assert.deepEqual(counts, [9, 8, 6]);
});

test("the same change on both sides is no conflict", async (t) => {
  const [changed, deleted] = [await newTask(), await newTask()];
  const { db, network, tasks, rejections } = await open(t);
  network.cut();
  await tasks.update(changed.id, { status: "done" });
  await tasks.delete(deleted.id);
  await db.transaction((tx) => {
    tx.collection("tasks").update(changed.id, { title: "Also" });
    tx.collection("tasks").create({ id: deleted.id, project: deleted.project, title: "Brief" });
    tx.collection("tasks").delete(deleted.id);
  });
  await call("demo2", "PATCH", `tasks/${changed.id}`, { status: "done" });
  await call("demo2", "DELETE", `tasks/${deleted.id}`);
  const shown = [];
  tasks.subscribe(() => shown.push(tasks.get(deleted.id)));
  network.mend();
  await db.settled();
  assert.deepEqual([rejections, shown.filter(Boolean), tasks.get(changed.id).title], [[], [], "Also"]);
  assert.equal(tasks.state(deleted.id), "synced");
});

test("a form's base meets the change that arrived while it was open", async (t) => {
  const task = await newTask();
  const { db, tasks, rejections } = await open(t);
  const base = tasks.get(task.id);
  await call("demo2", "PATCH", `tasks/${task.id}`, { title: "Theirs", order: 5 });
  await until(() => tasks.get(task.id).title === "Theirs");
  await tasks.update(task.id, { ...base, title: "Mine", status: "done" }, { base });
  await tasks.delete(task.id, { base });
  await db.settled();
  const { title, status, order } = tasks.get(task.id);
  assert.deepEqual([title, status, order], ["Theirs", "done", 5]);
  const conflicts = rejections.map(({ error }) => error.details.conflicts);
  assert.deepEqual(conflicts, [["title"], ["title", "order"]]);

  await db.outbox.retry(rejections[0].id);
  await db.settled();
  assert.deepEqual([tasks.get(task.id).title, rejections.length], ["Mine", 2]);
});

test("a form that saves twice does not conflict with itself", async (t) => {
  const task = await newTask({ title: "First" });
  const { db, tasks, rejections } = await open(t);
  const base = tasks.get(task.id);
  for (const title of ["Second", "Third", "First"]) {
    await tasks.update(task.id, { title }, { base });
    await db.settled();
    assert.equal((await call("demo", "GET", `tasks/${task.id}`)).title, title);
  }
  await tasks.update(task.id, { title: "" }, { base });
  await db.settled();
  await tasks.update(task.id, { title: "After a rejection" }, { base });
  await db.settled();
  assert.deepEqual([rejections.length, tasks.get(task.id).title], [1, "After a rejection"]);
});

async function numberedTasks() {
  const [team] = await call("demo", "GET", "teams?name=Studio");
  const project = await call("demo", "POST", "projects", { team: team.id, name: unique("Numbered") });
  const made = [];
  for (const order of [1, 2, 3, 4]) made.push(await newTask({ project: project.id, order }));
  return made;
}

for (const [way, options, isOffline] of [
  ["offline", {}, true],
  ["live", {}, false],
  ["polling", { stream: false, pollSeconds: 3600 }, false],
]) {
  test(`what one's own deletions renumber is no conflict, but what another changes is: ${way}`, async (t) => {
    const numbered = await numberedTasks();
    const { db, network, tasks, rejections } = await open(t, options);
    await until(() => db.status.connection !== "connecting");
    const last = tasks.get(numbered[3].id);
    if (isOffline) network.cut();
    await call("demo2", "PATCH", `tasks/${last.id}`, { title: "Still wanted" });
    if (way === "live") await until(() => tasks.get(last.id) !== last);
    for (const { id } of numbered.slice(0, 3)) await tasks.delete(id);
    await tasks.delete(last.id, { base: last });
    network.mend();
    await db.settled();
    const left = await call("demo", "GET", `tasks?project=${last.project}`);
    assert.deepEqual([left.map(({ id }) => id), left[0].order], [[last.id], 1]);
    assert.deepEqual(
      rejections.map(({ error }) => error.details.conflicts),
      [["title"]],
    );
  });
}

test("what one's own edit changes in another collection is no conflict", async (t) => {
  const [team] = await call("demo", "GET", "teams?name=Studio");
  const label = await call("demo", "POST", "labels", { team: team.id, name: unique("Old") });
  const task = await newTask({ labels: [label.id] });
  const { db, network, labels, tasks, rejections } = await open(t);
  network.cut();
  await labels.update(label.id, { name: unique("New") });
  await tasks.delete(task.id);
  network.mend();
  await db.settled();
  assert.deepEqual([rejections, tasks.get(task.id)], [[], undefined]);
});

test("another's change does not hide beneath a side effect that a stale copy sent, and then repeated", async (t) => {
  const task = await newTask();
  const { db, network, comments, tasks, rejections } = await open(t, { stream: false, pollSeconds: 3600 });
  await db.settled();
  network.intercept = async ({ isWrite }, send) => {
    if (isWrite) await send();
    throw new TypeError("Writes arrive, and nothing comes back.");
  };
  await call("demo2", "PATCH", `tasks/${task.id}`, { title: "Theirs" });
  await comments.create({ task: task.id, text: "It restamps its task." });
  await until(() => network.writes.some(({ response }) => response));
  await tasks.update(task.id, { title: "Mine" });
  network.intercept = (request, send) => send();
  await db.settled();
  assert.deepEqual([tasks.get(task.id).title, rejections[0]?.error.code], ["Theirs", "edit_conflict"]);
});

test("a value that is given unchanged still goes with the change", async (t) => {
  const article = await call("admin", "POST", "articles", { title: "Rated", extra: { scale: "stars" } });
  const { db, network, articles, rejections } = await open(t, LIBRARY);
  network.cut();
  await articles.update(article.id, { rating: 4, scale: "stars", title: "Rated" });
  await call("admin", "PATCH", `articles/${article.id}`, { title: "Theirs" });
  network.mend();
  await db.settled();
  const { rating, scale, title } = articles.get(article.id);
  assert.deepEqual([rating, scale, title, rejections], [4, "stars", "Theirs", []]);
});

test("a whole row can be given, although an earlier edit changes its read-only fields", async (t) => {
  const task = await newTask();
  const { db, network, tasks, labels, rejections } = await open(t);
  const label = labels.all().find(({ name }) => name === "bug");
  network.cut();
  await tasks.update(task.id, { status: "doing" });
  await tasks.update(task.id, { ...tasks.get(task.id), labels: [label.id] });
  await tasks.update(task.id, { ...tasks.get(task.id), title: "Whole" });
  network.mend();
  await db.settled();
  assert.deepEqual([tasks.get(task.id).label_names, tasks.get(task.id).title, rejections], [["bug"], "Whole", []]);
});

test("an integer beyond 2^53 is never written rounded", async (t) => {
  const { db, articles } = await open(t, LIBRARY);
  const { id } = await articles.create({ title: "Big", extra: { tweet: 750727362669608961n, mass: 6e23 } });
  await db.settled();
  const { extra } = articles.get(id);
  await assert.rejects(articles.update(id, { extra: { ...extra, seen: true } }), /extra in articles holds 7507/);
  await assert.rejects(articles.create({ title: "Copy", extra }), /beyond 2\^53/);
  await articles.update(id, { ...articles.get(id), title: "Still big" });
  await db.settled();
  const stored = await (await fetch(`${API}/articles/${id}`, { headers: login("admin") })).text();
  assert.match(stored, /Still big.*750727362669608961/);
});

test("a second file of the same size replaces the first", async (t) => {
  const task = await newTask();
  const { network, tasks } = await open(t);
  let shown;
  tasks.subscribe((rows) => (shown = rows.find(({ id }) => id === task.id).attachment));
  network.cut();
  for (const name of ["wrong", "right"]) await tasks.update(task.id, { attachment: new File([name], `${name}.txt`) });
  assert.deepEqual([shown.name, await shown.text()], ["right.txt", "right"]);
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

  const guest = await open(t, { as: "guest" });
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
  const { db, tasks, comments, rejections } = await open(t);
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
  assert.deepEqual([rejections.length, rejections[0].writes.length], [1, 3]);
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
  assert.equal(shared.network.writes.flatMap(({ body }) => JSON.parse(body).requests).length, 6);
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
