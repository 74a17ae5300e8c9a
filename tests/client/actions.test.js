// Calls of a record's actions: applied once and in order, and what later edits are merged with.

import assert from "node:assert/strict";
import { test } from "node:test";

import { memoryStore } from "django-fieldspace";

import { Network, call, newTask, offline, open, states, unique, until } from "./support.js";

const DONE = { optimistic: { status: "done" } };
const LIBRARY = { as: "admin", collections: ["videos"] };

const stored = (id) => call("demo", "GET", `tasks/${id}`);
const change = (id, values) => call("demo2", "PATCH", `tasks/${id}`, values);
const conflictsIn = (rejections) => rejections.map(({ error }) => error.details.conflicts ?? error.code);

/** A client that is offline, with a new task and a list of what onConflict is asked. */
async function offlineWithTask(t, options) {
  const task = await newTask();
  const asked = [];
  const client = await open(t, { onConflict: (conflict) => void asked.push(conflict), ...options });
  client.network.cut();
  const settle = () => {
    client.network.mend();
    return client.db.settled();
  };
  return { ...client, task, id: task.id, asked, settle };
}

/** Have the server apply the next write. The client is then offline, with no answer. */
async function applyUnanswered(network) {
  let isApplied = false;
  network.intercept = async ({ isWrite }, send) => {
    const response = await send();
    if (!isWrite) return response;
    network.cut();
    network.intercept = (request, again) => again();
    isApplied = true;
    throw new TypeError("The reply was lost.");
  };
  network.mend();
  await until(() => isApplied);
}

test("a call shows its optimistic values at once, outlasts a restart, and never flickers", async (t) => {
  const store = memoryStore();
  const first = await offlineWithTask(t, { store });
  const { id } = first;
  assert.equal((await first.tasks.call(id, "approve", undefined, DONE)).status, "done");
  await first.db.close();

  const { db, network, tasks } = await open(t, { store, network: offline() });
  const edit = { action: "call", collection: "tasks", id, name: "approve", data: {} };
  assert.deepEqual([db.outbox.list()[0].writes, tasks.state(id)], [[edit], "waiting"]);
  const shown = new Set();
  tasks.subscribe(() => shown.add(tasks.get(id).status));
  network.mend();
  await db.settled();
  assert.deepEqual([[...shown], tasks.get(id).approved_by], [["done"], "demo"]);
  assert.deepEqual(tasks.get(id), await stored(id));
});

test("calls and edits are applied in order and once, although a reply is lost", async (t) => {
  const { network, tasks, id, asked, rejections, settle } = await offlineWithTask(t);
  await tasks.update(id, { order: 10 });
  await tasks.call(id, "postpone", { by: 1 });
  await tasks.call(id, "postpone", { by: 2 });
  await applyUnanswered(network);
  await applyUnanswered(network);
  await settle();
  assert.deepEqual([(await stored(id)).order, asked, rejections], [13, [], []]);
});

test("many calls share a batch", async (t) => {
  const others = [await newTask(), await newTask()];
  const { network, tasks, task, settle } = await offlineWithTask(t);
  for (const { id } of [task, ...others, task, ...others]) await tasks.call(id, "postpone", { by: 1 });
  await settle();
  assert.equal(network.writes.filter(({ response, headers }) => response && headers.has("Idempotency-Key")).length, 1);
  for (const { id } of [task, ...others]) assert.equal(tasks.get(id).order, 2);
});

test("an answer that only looks like the record never shows", async (t) => {
  const { tasks, id, settle } = await offlineWithTask(t);
  const shown = new Set();
  tasks.subscribe(() => shown.add(tasks.get(id).status));
  await tasks.call(id, "postpone", { by: 1, id: "kept" }, { optimistic: { order: 7 } });
  await settle();
  assert.deepEqual([[...shown], tasks.get(id).order], [["todo"], 1]);
});

test("a call on a record that still has a local id goes to the real one", async (t) => {
  const { db, network, videos, rejections } = await open(t, LIBRARY);
  network.cut();
  const title = unique("Video");
  const { id } = await videos.create({ title, duration: 1 });
  await videos.call(id, "lengthen", { by: 2 }, { optimistic: { duration: 99 } });
  await videos.update(id, { duration: 50 });
  await videos.call(id, "lengthen", { by: 4 });
  network.loseNextReply();
  network.mend();
  await db.settled();
  const found = await call("admin", "GET", `videos?title=${title}`);
  assert.deepEqual([found.map(({ duration }) => duration), rejections], [[54], []]);
});

test("a transaction with a call is applied whole or not at all", async (t) => {
  const { db, task, tasks, rejections, settle } = await offlineWithTask(t);
  const make = (by) => {
    return db.transaction((tx) => {
      const { id } = tx.collection("tasks").create({ project: task.project, title: "Made" });
      tx.collection("tasks").call(task.id, "postpone", { by: 1 });
      return tx.collection("tasks").call(id, "postpone", { by }, { optimistic: { order: by } });
    });
  };
  const [good, bad] = [await make(5), await make(-1)];
  assert.equal(good.order, 5);
  await settle();
  assert.deepEqual([tasks.get(good.id).order, tasks.get(bad.id), tasks.get(task.id).order], [5, undefined, 1]);
  assert.deepEqual(Object.keys(rejections[0].error.details.fields), ["by"]);
});

test("a call is applied although its transaction's earlier write restamps its record", async (t) => {
  const [team] = await call("demo", "GET", "projects?name=Website");
  const { id: project } = await call("demo", "POST", "projects", { team: team.team, name: unique("Numbered") });
  const [first, second] = [await newTask({ project, order: 1 }), await newTask({ project, order: 2 })];
  const { db, tasks, rejections } = await open(t);
  await db.transaction((tx) => {
    tx.collection("tasks").delete(first.id);
    tx.collection("tasks").call(second.id, "postpone", { by: 10 });
  });
  await db.settled();
  assert.deepEqual([tasks.get(second.id).order, rejections], [11, []]);
});

const GUESSES = { "no optimistic value": {}, "a right one": { order: 3 }, "a wrong one": { order: 7 } };
const WAYS = {
  "as two edits": (db, edit) => edit(db.collection("tasks")),
  "in a transaction": (db, edit) => db.transaction((tx) => edit(tx.collection("tasks"))),
};

for (const [way, run] of Object.entries(WAYS)) {
  for (const [guess, optimistic] of Object.entries(GUESSES)) {
    test(`what an action changed is no conflict for a later edit: ${way}, with ${guess}`, async (t) => {
      const { db, tasks, id, asked, rejections, settle } = await offlineWithTask(t);
      await change(id, { title: "Theirs" });
      await run(db, async (rows) => {
        await rows.call(id, "postpone", { by: 3 }, { optimistic });
        await rows.update(id, { order: 20 });
      });
      await settle();
      assert.deepEqual([tasks.get(id).order, tasks.get(id).title, asked, rejections], [20, "Theirs", [], []]);
    });
  }

  test(`a call hides no change of someone else's: ${way}`, async (t) => {
    const { db, network, task, id, asked, rejections, settle } = await offlineWithTask(t);
    await change(id, { title: "Theirs" });
    await run(db, async (rows) => {
      await rows.call(id, "approve", {}, DONE);
      await rows.update(id, { title: "Mine" });
    });
    // The copy stays behind, so only the writes themselves can find the change.
    network.intercept = ({ isWrite }, send) => (isWrite || !db.status.unsent ? send() : Promise.reject(new Error()));
    await settle();
    assert.deepEqual([asked[0].base, asked[0].theirs, conflictsIn(rejections)], [task.title, "Theirs", [["title"]]]);
    assert.equal((await stored(id)).title, "Theirs");
  });

  test(`a call and a later edit need no right to retrieve: ${way}`, async (t) => {
    const { db, network, id, asked, rejections, settle } = await offlineWithTask(t);
    network.headers.Barred = "retrieve";
    await run(db, async (rows) => {
      await rows.call(id, "approve", {}, DONE);
      await rows.update(id, { status: "doing" });
    });
    await settle();
    const { status, approved_by } = await stored(id);
    assert.deepEqual([status, approved_by, asked, rejections], ["doing", "demo", [], []]);
  });

  test(`an optimistic value that the action never wrote is no conflict, and hides none: ${way}`, async (t) => {
    const other = await newTask();
    const { db, tasks, id, asked, rejections, settle } = await offlineWithTask(t);
    await change(other.id, { order: 4 });
    for (const one of [id, other.id]) {
      await run(db, async (rows) => {
        await rows.call(one, "approve", {}, { optimistic: { order: 7 } });
        await rows.update(one, { order: 8 });
      });
    }
    await settle();
    assert.deepEqual([tasks.get(id).order, tasks.get(other.id).order, conflictsIn(rejections)], [8, 4, [["order"]]]);
    assert.deepEqual([asked.length, asked[0].theirs], [1, 4]);
  });

  test(`a form's unchanged values do not undo an action: ${way}`, async (t) => {
    const { db, id, settle } = await offlineWithTask(t);
    await run(db, async (rows) => {
      await rows.call(id, "approve");
      await rows.update(id, { title: "Saved", status: "todo" });
    });
    await settle();
    const { title, status } = await stored(id);
    assert.deepEqual([title, status], ["Saved", "done"]);
  });
}

test("after a lost reply, only what someone else has changed since is a conflict", async (t) => {
  const other = await newTask();
  const { network, tasks, id, rejections, settle } = await offlineWithTask(t);
  await tasks.call(id, "approve");
  await tasks.call(other.id, "postpone", { by: 1 }, { optimistic: { order: 1 } });
  await applyUnanswered(network);
  await change(id, { title: "Theirs" });
  await change(other.id, { order: 9 });
  await tasks.update(id, { status: "doing" });
  await tasks.update(other.id, { order: 2 });
  await settle();
  assert.deepEqual([tasks.get(id).status, tasks.get(other.id).order], ["doing", 9]);
  assert.deepEqual(conflictsIn(rejections), [["order"]]);
});

test("a call is applied once although its record cannot be read back at first", async (t) => {
  const { network, tasks, id, rejections, settle } = await offlineWithTask(t);
  await tasks.call(id, "postpone", { by: 1 }, { optimistic: { order: 7 } });
  await tasks.delete(id);
  let reads = 0;
  network.intercept = ({ isWrite, headers }, send) => {
    const isLost = isWrite && !headers.has("Idempotency-Key") && reads++ === 0;
    return isLost ? Promise.reject(new TypeError("Lost.")) : send();
  };
  await settle();
  assert.deepEqual([reads, tasks.get(id), rejections], [2, undefined, []]);
});

test("an action can delete its record, and a later edit of that is listed", async (t) => {
  const { db, network, tasks, id, rejections, settle } = await offlineWithTask(t);
  await tasks.call(id, "archive");
  await tasks.update(id, { title: "Too late" });
  await applyUnanswered(network);
  await settle();
  assert.deepEqual([tasks.get(id), conflictsIn(rejections)], [undefined, ["not_found"]]);
  assert.deepEqual(db.outbox.list()[0].writes[0].data, { title: "Too late" });
});

test("a call on a record that someone else has deleted is rejected", async (t) => {
  const { tasks, id, rejections, settle } = await offlineWithTask(t);
  await tasks.call(id, "approve");
  await call("demo2", "DELETE", `tasks/${id}`);
  await settle();
  assert.deepEqual(conflictsIn(rejections), ["not_found"]);
});

test("a rejected call is undone, spoils no later edit, and can be retried with a mended body", async (t) => {
  const { db, tasks, id, asked, rejections, settle } = await offlineWithTask(t);
  await tasks.call(id, "postpone", { by: -1 }, { optimistic: { order: 7, status: "doing" } });
  await tasks.update(id, { order: 8 });
  await settle();
  assert.deepEqual([tasks.get(id).status, tasks.get(id).order, asked, states(db)], ["todo", 8, [], ["rejected"]]);
  await db.outbox.retry(rejections[0].id, ({ name, data }) => ({ by: name === "postpone" && -data.by }));
  await db.settled();
  assert.deepEqual([tasks.get(id).status, tasks.get(id).order, states(db)], ["todo", 9, []]);
});

for (const [way, order] of Object.entries({ mended: 2, discarded: 0 })) {
  test(`a call that keeps failing is held with its record's edits, until it is ${way}`, async (t) => {
    const { db, network, tasks, id, asked, rejections } = await offlineWithTask(t);
    await tasks.call(id, "postpone", { by: 1, poison: true }, { optimistic: { status: "doing" } });
    await tasks.update(id, { status: "done" });
    network.mend();
    await until(() => states(db)[0] === "held");
    assert.deepEqual(states(db), ["held", "waiting"]);
    const [held] = db.outbox.list();
    await (way === "mended" ? db.outbox.retry(held.id, () => ({ by: 2 })) : db.outbox.discard(held.id));
    await db.settled();
    assert.deepEqual([tasks.get(id).order, tasks.get(id).status, asked, rejections], [order, "done", [], []]);
  });
}

test("a call that is mended after the server has run it is not run again, and is listed", async (t) => {
  const { db, network, tasks, id, rejections, settle } = await offlineWithTask(t);
  await tasks.call(id, "postpone", { by: 1 });
  await applyUnanswered(network);
  await db.outbox.retry(db.outbox.list()[0].id, () => ({ by: 10 }));
  await settle();
  assert.deepEqual([tasks.get(id).order, conflictsIn(rejections)], [1, ["already_applied"]]);
  assert.deepEqual(db.outbox.list()[0].writes[0].data, { by: 10 });
});

test("a transaction can have as many calls as a batch has requests", async (t) => {
  const { db, tasks, id, rejections, settle } = await offlineWithTask(t);
  await db.transaction((tx) => {
    for (let count = 0; count < 100; count += 1) tx.collection("tasks").call(id, "postpone", { by: 1 });
  });
  await settle();
  assert.deepEqual([tasks.get(id).order, rejections], [100, []]);
});

test("a bad call throws at once, and queues nothing", async (t) => {
  const { db, tasks, comments, id } = await offlineWithTask(t);
  for (const [mistake, message] of [
    [() => tasks.call(id, "aprove"), /aprove is not an action of tasks. It has .*approve/],
    [() => tasks.call(id, "constructor"), /is not an action/],
    [() => comments.call(id, "approve"), /It has none/],
    [() => tasks.call(id), /an action's name/],
    [() => tasks.call("missing", "approve"), /no record of tasks/],
    [() => tasks.call(id, "approve", "yes"), /the body of approve as an object/],
    [() => tasks.call(id, "approve", { by: NaN }), /cannot be sent as JSON/],
    [() => tasks.call(id, "approve", { proof: new Blob(["x"]) }), /a file in the body of approve/],
    [() => tasks.call(id, "approve", {}, { status: "done" }), /status is not an option of call/],
    [() => tasks.call(id, "approve", {}, { optimistic: "done" }), /optimistic values of approve as an object/],
  ]) {
    await assert.rejects(mistake, { name: "FieldSpaceError", message });
  }
  assert.deepEqual(db.outbox.list(), []);
});

test("an action that a stored description lacks is queued, and the server has the last word", async (t) => {
  const video = await call("admin", "POST", "videos", { title: unique("Video") });
  const options = { ...LIBRARY, store: memoryStore() };
  const old = Object.assign(new Network(), { headers: { Deploy: "without actions" } });
  await (await open(t, { ...options, network: old })).db.close();

  const { db, network, videos, rejections } = await open(t, { ...options, network: offline() });
  await videos.call(video.id, "shorten", { by: 1 }, { optimistic: { featured: true } });
  await videos.call(video.id, "lengthen", { by: 2 });
  network.mend();
  await db.settled();
  assert.deepEqual([videos.get(video.id).duration, videos.get(video.id).featured], [2, false]);
  assert.equal(rejections[0].error.message, "shorten is not an action of videos. It has lengthen.");
  assert.deepEqual(states(db), ["rejected"]);
});

test("the edits of a record that has been released are still applied, or listed", async (t) => {
  const [kept, lost] = [await newTask(), await newTask()];
  const { db, network, tasks, rejections } = await open(t, { collections: { tasks: { onDemand: true } } });
  const following = db.follow("tasks");
  await following.ready;
  network.cut();
  await tasks.call(kept.id, "postpone", { by: 3 }, { optimistic: { order: 7 } });
  await tasks.update(kept.id, { order: 4 });
  await tasks.call(lost.id, "approve");
  await tasks.update(lost.id, { title: "Mine" });
  following.release();
  await change(lost.id, { title: "Theirs" });
  network.mend();
  await db.settled();
  assert.deepEqual([(await stored(kept.id)).order, (await stored(lost.id)).status], [4, "done"]);
  assert.deepEqual([conflictsIn(rejections), tasks.all()], [[["title"]], []]);
  await db.outbox.retry(rejections[0].id);
  await db.settled();
  assert.deepEqual([(await stored(lost.id)).title, states(db)], ["Mine", []]);
});

test("the edits of a record that an earlier one takes out of its filter are still applied", async (t) => {
  const collections = { tasks: { params: { status: "todo" } } };
  const { db, network, tasks, id, rejections, settle } = await offlineWithTask(t, { collections });
  await tasks.call(id, "approve", {}, DONE);
  await tasks.call(id, "postpone", { by: 1, poison: true });
  await tasks.update(id, { title: "Outside" });
  network.mend();
  await until(() => states(db)[0] === "held");
  network.headers.Cured = "yes";
  await settle();
  const { status, order, title } = await stored(id);
  assert.deepEqual([status, order, title, tasks.get(id), rejections], ["done", 1, "Outside", undefined, []]);
});
