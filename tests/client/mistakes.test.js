// Bad input is an error that names its cause, and nothing is sent.

import assert from "node:assert/strict";
import { test } from "node:test";

import { FieldSpaceError, connect } from "django-fieldspace";

import { API, login, newTask, open } from "./support.js";

const saying = (pattern) => (error) => error instanceof FieldSpaceError && pattern.test(error.message);

test("connect() explains what is wrong with its options", async () => {
  const good = { url: API, collections: ["tasks"], headers: login("demo") };
  await assert.rejects(connect(), saying(/needs the url/));
  for (const [options, pattern] of [
    [{ url: "/api" }, /must begin with http/],
    [{ url: "http://" }, /is not a URL/],
    [{ url: `${process.env.SERVER}/nowhere` }, /answered 404, and not in the way of a FieldSpace API/],
    [{ collections: "tasks" }, /needs a list of collections/],
    [{ collections: [] }, /needs a list of collections/],
    [{ collections: ["taks"] }, /no collection named 'taks'. Did you mean 'tasks'/],
    [{ header: {} }, /header is not an option/],
    [{ pollSeconds: 0 }, /pollSeconds/],
    [{ onConflict: "mine" }, /onConflict must be a function/],
    [{ store: {} }, /store must have/],
    [{ user: null }, /user must be the id/],
    [{ user: { id: 7 } }, /user must be the id/],
    [{ version: "2" }, /version must be a whole number/],
    [{ version: 0 }, /version must be a whole number/],
    [{ version: 2, migrate: () => {} }, /migrate must be an object/],
    [{ version: 2, migrate: { 3: () => {} } }, /a step to 3/],
    [{ migrate: { 2: () => {} } }, /a step to 2/],
    [{ version: 2, migrate: { 2: "rename" } }, /migrate\[2\] must be a function/],
    [{ store: { open: () => Promise.reject(new Error("No room")) } }, /store failed: Error: No room/],
    [{ headers: {} }, /credentials were not provided/],
  ]) {
    await assert.rejects(connect({ ...good, ...options }), saying(pattern), String(pattern));
  }
});

test("a bad edit throws, and is neither shown nor sent", async (t) => {
  const task = await newTask();
  const { db, network, tasks, videos } = await open(t, { collections: ["tasks", "videos"] });
  const file = new File(["x"], "x.txt");
  let ended;
  await db.transaction((tx) => (ended = tx));
  const together = (first, second) => db.transaction((tx) => second(tx, first(tx)));
  const video = (tx) => tx.collection("videos").create({ title: "x" });
  for (const [mistake, pattern] of [
    [() => db.collection("labels"), /labels is not among the collections that connect\(\) was given: tasks, videos/],
    [() => db.on("change", () => {}), /The events are status and rejected/],
    [() => tasks.subscribe(), /A listener is a function/],
    [() => tasks.create("title"), /as an object/],
    [() => tasks.create({ id: "7" }), /are UUIDs/],
    [() => tasks.create({ id: task.id }), /already a record/],
    [() => videos.create({ id: "7" }), /The server assigns the ids/],
    [() => tasks.update("missing", {}), /no record of tasks with the id missing/],
    [() => tasks.state("missing"), /no record of tasks with the id missing/],
    [() => tasks.update(task.id, { title: "x" }, { bsae: task }), /bsae is not an option of update/],
    [() => tasks.update(task.id, { title: "x" }, { base: { id: "other" } }), /base must be the record of tasks/],
    [() => tasks.delete(task.id, "base"), /options of delete\(\) as an object/],
    [() => db.outbox.retry("missing"), /no edit in the outbox with the id missing/],
    [() => db.outbox.retry("missing", {}), /is a function/],
    [() => db.outbox.discard("missing"), /no edit in the outbox with the id missing/],
    [() => db.close({ forgot: true }), /forgot is not an option of close/],
    [() => db.outbox.subscribe(), /A listener is a function/],
    [() => tasks.delete(undefined), /no record of tasks/],
    [() => tasks.update(task.id, { id: tasks.newId() }), /cannot be changed/],
    [() => tasks.update(task.id, { order: NaN }), /order in tasks cannot be sent as JSON/],
    [() => tasks.update(task.id, { labels: new Set() }), /labels in tasks cannot be sent as JSON/],
    [() => tasks.update(task.id, { title: new Date("never") }), /Invalid Date/],
    [() => tasks.update(task.id, { title: file }), /title is not a file field/],
    [() => together(video, (tx, { id }) => tx.collection("videos").delete(id)), /cannot refer to one that it creates/],
    [() => ended.collection("tasks").delete(task.id), /This transaction has ended/],
  ]) {
    await assert.rejects(async () => mistake(), saying(pattern), String(pattern));
  }
  assert.throws(() => (tasks.get(task.id).title = "In place"), TypeError);
  await db.settled();
  assert.deepEqual([tasks.get(task.id), network.writes, db.outbox.list()], [task, [], []]);
  await db.close();
  await assert.rejects(tasks.delete(task.id), saying(/has been closed/));
});
