// The adapter, with TanStack DB itself.

import assert from "node:assert/strict";
import { test } from "node:test";

import { createCollection, createLiveQueryCollection, createTransaction, eq } from "@tanstack/db";
import { fieldspaceCollectionOptions, fieldspaceMutationFn } from "django-fieldspace/tanstack";

import { call, login, newTask, open, unique, until } from "./support.js";

async function adapt(t, db, name) {
  const collection = createCollection(fieldspaceCollectionOptions({ db, collection: name }));
  t.after(() => collection.cleanup());
  await collection.preload();
  return collection;
}

test("a live query that joins two collections follows the server", async (t) => {
  const task = await newTask();
  const { db } = await open(t);
  const options = (collection) => fieldspaceCollectionOptions({ db, collection });
  const [tasks, comments] = [createCollection(options("tasks")), createCollection(options("comments"))];
  const query = createLiveQueryCollection((q) =>
    q
      .from({ comment: comments })
      .innerJoin({ task: tasks }, ({ comment, task }) => eq(comment.task, task.id))
      .where((row) => eq(row.task.id, task.id))
      .select(({ comment, task }) => ({ line: comment.text, title: task.title })),
  );
  t.after(async () => {
    for (const collection of [query, tasks, comments]) await collection.cleanup();
  });
  query.subscribeChanges(() => {}); // Without a subscriber it is cleaned up within seconds.
  await query.preload();
  const lines = () => query.toArray.map(({ title, line }) => `${title}: ${line}`).join();
  const comment = await call("demo2", "POST", "comments", { task: task.id, text: "Hello" });
  await call("demo2", "PATCH", `tasks/${task.id}`, { title: "Renamed" });
  await until(() => lines() === "Renamed: Hello");
  await call("demo2", "DELETE", `comments/${comment.id}`);
  await until(() => lines() === "");
});

test("a change to one row is written to TanStack DB alone, before the edit resolves", async (t) => {
  const [task] = [await newTask(), await newTask()];
  const { db, tasks } = await open(t);
  const options = fieldspaceCollectionOptions({ db, collection: "tasks" });
  const written = [];
  const sync = (params) => {
    const write = (message) => (written.push(message.key ?? message.value.id), params.write(message));
    return options.sync.sync({ ...params, write });
  };
  const collection = createCollection({ ...options, sync: { ...options.sync, sync } });
  t.after(() => collection.cleanup());
  await collection.preload();
  written.length = 0;
  await tasks.update(task.id, { title: "Changed" });
  assert.deepEqual([collection.get(task.id).title, written], ["Changed", [task.id]]);
});

test("mutations made offline stay shown without a flicker, and reach the server", async (t) => {
  const [edited, doomed] = [await newTask({ title: "Old" }), await newTask()];
  const { db, network, rejections } = await open(t);
  const tasks = await adapt(t, db, "tasks");
  const titles = [];
  const subscription = tasks.subscribeChanges(() => titles.push(tasks.get(edited.id).title));
  network.cut();
  const id = tasks.utils.newId();
  await tasks.update(edited.id, (draft) => void (draft.title = "New")).when("settled");
  await tasks.insert({ ...tasks.get(doomed.id), id, title: "A copy" }).when("settled");
  await tasks.delete(doomed.id).when("settled");
  assert.deepEqual([tasks.get(id).title, tasks.has(doomed.id), db.status.unsent], ["A copy", false, 3]);
  network.mend();
  await db.settled();
  subscription.unsubscribe();
  assert.deepEqual([new Set(titles), rejections], [new Set(["New"]), []]);
  assert.equal((await call("demo", "GET", `tasks/${edited.id}`)).title, "New");
  assert.equal(tasks.get(id).last_modified, (await call("demo", "GET", `tasks/${id}`)).last_modified);
});

test("a rejected mutation is undone, and a bad one fails its transaction", async (t) => {
  const task = await newTask();
  const { db, rejections } = await open(t);
  const tasks = await adapt(t, db, "tasks");
  await tasks.update(task.id, (draft) => void (draft.status = "no such status")).when("settled");
  await db.settled();
  assert.deepEqual([tasks.get(task.id).status, rejections.length], ["todo", 1]);
  await assert.rejects(tasks.insert({ id: "7" }).when("settled"), /are UUIDs/);
  assert.equal(tasks.has("7"), false);
});

test("a row takes the id that the server assigns", async (t) => {
  const { db } = await open(t, { as: "admin", collections: ["videos"] });
  const videos = await adapt(t, db, "videos");
  const title = unique("Video");
  await videos.insert({ id: videos.utils.newId(), title }).when("settled");
  await db.settled();
  const ids = (rows) => rows.filter((row) => row.title === title).map(({ id }) => id);
  assert.deepEqual(ids(videos.toArray), ids(await call("admin", "GET", `videos?title=${title}`)));
  assert.equal(ids(videos.toArray).length, 1);
});

test("a draft's nested edits, deleted fields and files are sent", async (t) => {
  const url = `https://example.com/${crypto.randomUUID()}`;
  const article = await call("demo", "POST", "articles", { title: "x", url, rating: 3, extra: { tags: ["a"] } });
  const task = await newTask();
  const { db } = await open(t, { collections: ["articles", "tasks"] });
  const [articles, tasks] = [await adapt(t, db, "articles"), await adapt(t, db, "tasks")];
  const edit = (draft) => {
    draft.extra.tags.push("b");
    delete draft.rating;
  };
  await articles.update(article.id, edit).when("settled");
  await tasks.update(task.id, (draft) => void (draft.attachment = new File(["one"], "one.txt"))).when("settled");
  await db.settled();
  const { extra, rating } = await call("demo", "GET", `articles/${article.id}`);
  assert.deepEqual([extra, rating], [{ tags: ["a", "b"] }, null]);
  assert.equal(await (await fetch(tasks.get(task.id).attachment, { headers: login("demo") })).text(), "one");
});

test("a transaction over two collections is one atomic batch", async (t) => {
  const { project } = await newTask();
  const { db, network } = await open(t);
  const [tasks, comments] = [await adapt(t, db, "tasks"), await adapt(t, db, "comments")];
  const [task, id] = [tasks.utils.newId(), comments.utils.newId()];
  const transaction = createTransaction({ mutationFn: fieldspaceMutationFn(db) });
  transaction.mutate(() => {
    tasks.insert({ id: task, project, title: "Parent" });
    comments.insert({ id, task, text: "Child" });
  });
  await transaction.when("settled");
  await db.settled();
  assert.deepEqual([comments.get(id).author_name, network.writes.length], ["demo", 1]);
});

test("an empty collection becomes ready, and one that was cleaned up starts again", async (t) => {
  const nobodys = await open(t, { as: "admin" });
  assert.equal((await adapt(t, nobodys.db, "tasks")).size, 0);

  const { db } = await open(t);
  const tasks = await adapt(t, db, "tasks");
  await tasks.cleanup();
  await newTask();
  await db.settled();
  await tasks.preload();
  assert.equal(tasks.size, db.collection("tasks").all().length);
});

test("an unknown collection, or a database that was not awaited, is a clear error", async (t) => {
  const { db } = await open(t);
  assert.throws(() => fieldspaceCollectionOptions({ db, collection: "taks" }), /taks is not among/);
  assert.throws(() => fieldspaceCollectionOptions({ db: Promise.resolve(db), collection: "tasks" }), /await connect/);
});
