// What an application hears of changes to its rows: `snapshot()` and `subscribeChanges()`.

import assert from "node:assert/strict";
import { test } from "node:test";

import { memoryStore } from "django-fieldspace";

import { byId, call, newTask, open, unique, until } from "./support.js";

test("snapshot() is the same frozen array until a row of its own collection changes", async (t) => {
  const [task, other] = [await newTask(), await newTask()];
  const { db, tasks, projects } = await open(t);
  const before = tasks.snapshot();
  assert.ok(Object.isFrozen(before) && db.collection("tasks") === tasks);
  await projects.create({ team: projects.get(task.project).team, name: unique("No task changes") });
  await db.settled();
  assert.equal(tasks.snapshot(), before);

  const saving = tasks.update(task.id, { status: "done" });
  const after = byId(tasks.snapshot());
  assert.deepEqual([byId(before).get(task.id).status, after.get(task.id).status], ["todo", "done"]);
  assert.equal(after.get(other.id), byId(before).get(other.id));
  assert.equal(tasks.get(task.id), after.get(task.id));
  await saving;
});

test("subscribeChanges() gives each change alone: one's own, another's and an undoing", async (t) => {
  const task = await newTask();
  const { db, network, tasks } = await open(t);
  const heard = [];
  const stop = tasks.subscribeChanges((changes) =>
    heard.push(changes.map(({ type, id, row }) => [type, id, row.title])),
  );
  await call("demo", "PATCH", `tasks/${task.id}`, { title: "Theirs" });
  await until(() => heard.length);
  network.cut();
  const { id } = await tasks.create({ project: crypto.randomUUID(), title: "Refused" });
  await tasks.delete(task.id);
  network.mend();
  await db.settled();
  stop();
  await tasks.create({ project: task.project, title: "Unheard" });
  assert.deepEqual(heard, [
    [["update", task.id, "Theirs"]],
    [["insert", id, "Refused"]],
    [["delete", task.id, "Theirs"]],
    [["delete", id, "Refused"]],
  ]);
});

test("the changes add up to the rows, with another tab and a listener that edits", async (t) => {
  const task = await newTask();
  const store = memoryStore();
  const [one, two] = [await open(t, { store }), await open(t, { store })];
  one.tasks.subscribeChanges((changes) => {
    if (changes.some(({ row }) => row.title === "First")) void one.tasks.update(task.id, { title: "Second" });
  });
  const mirror = byId(one.tasks.snapshot());
  one.tasks.subscribeChanges((changes) => {
    for (const { type, id, row } of changes) {
      assert.equal(mirror.has(id), type !== "insert");
      if (type === "delete") mirror.delete(id);
      else mirror.set(id, row);
    }
  });
  await Promise.all([
    one.tasks.update(task.id, { title: "First" }),
    two.tasks.create({ project: task.project, title: "From the other tab" }),
  ]);
  assert.equal(mirror.get(task.id).title, "Second");
  await one.db.settled();
  assert.deepEqual(mirror, byId(await call("demo", "GET", "tasks?limit=1000")));
  await one.db.close({ forget: true });
  assert.equal(mirror.size, 0);
});
