// Syncing parts of collections: with params, on demand and in the background.

import assert from "node:assert/strict";
import { test } from "node:test";

import { memoryStore } from "django-fieldspace";

import { Network, byId, call, newTask, offline, open, states, unique, until } from "./support.js";

const ON_DEMAND = { projects: {}, tasks: { onDemand: true } };

/** A new project with a task of each of these statuses. */
async function newProject(...statuses) {
  const [{ team }] = await call("demo", "GET", "projects?name=Website");
  const { id } = await call("demo", "POST", "projects", { team, name: unique("Site") });
  const tasks = [];
  for (const status of statuses) tasks.push(await newTask({ project: id, status }));
  return { project: id, made: tasks, ids: tasks.map((task) => task.id) };
}

function assertIds(collection, ids) {
  assert.deepEqual(new Set(collection.all().map(({ id }) => id)), new Set(ids));
}

function asksFor(request, collection) {
  return Object.values(request.asked?.subscriptions ?? {}).some((one) => one.collection === collection);
}

/** A network on which pages hold two changes. `onPage` may hold up or fail each request for tasks. */
function paging(onPage = () => {}) {
  const network = new Network();
  network.received = [];
  network.intercept = async (request, send) => {
    if (request.path !== "sync" || !asksFor(request, "tasks")) return send();
    request.asked.limit = 2;
    await onPage(network.received.length, request);
    const response = await send();
    const parts = Object.entries((await response.clone().json()).data);
    network.received.push(...parts.flatMap(([name, part]) => (name.startsWith("tasks") ? part.changes : [])));
    return response;
  };
  return network;
}

function gate() {
  let pass;
  const passed = new Promise((resolve) => {
    pass = resolve;
  });
  return { pass, passed };
}

test("params keep a part of a collection, which rows enter and leave", async (t) => {
  const { project, ids } = await newProject("todo", "done");
  const { tasks } = await open(t, { collections: { tasks: { params: { project, status: "todo" } } } });
  assertIds(tasks, [ids[0]]);
  await call("demo", "PATCH", `tasks/${ids[0]}`, { status: "done" });
  await call("demo", "PATCH", `tasks/${ids[1]}`, { status: "todo" });
  await until(() => tasks.get(ids[1]));
  assertIds(tasks, [ids[1]]);
});

test("other params replace a stored copy's rows in one step", async (t) => {
  const { project, ids } = await newProject("todo", "done");
  const options = { store: memoryStore(), user: "me" };
  const only = (status) => ({ tasks: { params: { project, status } } });
  await (await open(t, { ...options, collections: only("todo") })).db.close();
  const { db, network, tasks } = await open(t, { ...options, collections: only("done"), network: offline() });
  const seen = [];
  tasks.subscribe((rows) => seen.push(rows.map(({ id }) => id)));
  network.mend();
  await db.settled();
  assert.deepEqual(seen, [[ids[0]], [ids[1]]]);
});

test("a row goes when the last subscription that has it does, also offline", async (t) => {
  const { project, ids } = await newProject("todo", "done");
  const { db, network, tasks } = await open(t, { collections: ON_DEMAND });
  assertIds(tasks, []);
  const follows = [{ project }, { project, status: "todo" }, { status: "todo", project }].map((params) => {
    return db.follow("tasks", params);
  });
  await Promise.all(follows.map(({ ready }) => ready));
  assertIds(tasks, ids);
  network.cut();
  follows[0].release();
  follows[1].release();
  follows[1].release();
  await until(() => !tasks.get(ids[1]));
  assertIds(tasks, [ids[0]]);
  follows[2].release();
  await until(() => !tasks.all().length);

  network.mend();
  await db.follow("tasks", { project }).ready;
  assertIds(tasks, ids);
});

test("a row that leaves one subscription stays for another, and is live", async (t) => {
  const { project, ids } = await newProject("todo");
  const { db, tasks } = await open(t, { collections: ["tasks"] });
  const todo = db.follow("tasks", { project, status: "todo" });
  await todo.ready;
  await call("demo", "PATCH", `tasks/${ids[0]}`, { status: "done" });
  await until(() => tasks.get(ids[0]).status === "done");
  todo.release();
  await db.settled();
  assert.deepEqual(byId(tasks.all()), byId(await call("demo", "GET", "tasks?limit=1000")));
});

test("following and releasing send none of the other subscriptions' rows again", async (t) => {
  const [first, second] = [await newProject("todo"), await newProject("todo")];
  const network = paging();
  const { db } = await open(t, { collections: { tasks: { params: { project: first.project } } }, network });
  const site = db.follow("tasks", { project: second.project });
  await site.ready;
  site.release();
  await db.settled();
  assert.deepEqual(network.received, [...first.made, ...second.made]);
});

test("a collection that connect() did not name can be followed by its parent, and edited", async (t) => {
  const [{ project, ids }, other] = [await newProject("todo"), await newTask()];
  await call("demo", "POST", "comments", { task: other.id, text: "Elsewhere" });
  const { db } = await open(t, { collections: ["projects"] });
  assert.throws(() => db.collection("comments"), { code: "invalid" });
  await db.follow("comments", { task__project: project }).ready;
  const comments = db.collection("comments");
  const { id } = await comments.create({ task: ids[0], text: "Here" });
  await db.settled();
  assertIds(comments, [id]);
  await call("demo", "PATCH", `tasks/${ids[0]}`, { project: other.project });
  await until(() => !comments.all().length);
});

test("what is followed is there after a restart offline, and stays in sync until it is released", async (t) => {
  const { project, ids } = await newProject("todo");
  const options = { store: memoryStore(), collections: ["projects"] };
  const before = await open(t, options);
  await before.db.follow("tasks", { project }).ready;
  await before.db.close();

  const { db, network } = await open(t, { ...options, network: offline() });
  const tasks = db.collection("tasks");
  assertIds(tasks, ids);
  const added = await newTask({ project });
  network.mend();
  await db.settled();
  assertIds(tasks, [...ids, added.id]);
  network.cut();
  const site = db.follow("tasks", { project });
  await site.ready;
  site.release();
  await db.close();
  assertIds((await open(t, { ...options, collections: ON_DEMAND, network })).tasks, []);
});

test("what an earlier visit followed goes after 30 days, unless it is followed again", async (t) => {
  const [old, kept] = [await newProject("todo"), await newProject("todo")];
  const options = { store: memoryStore(), collections: ON_DEMAND, user: "me" };
  const before = await open(t, options);
  await Promise.all([old, kept].map(({ project }) => before.db.follow("tasks", { project }).ready));
  await before.db.close();
  for (const days of [0, 29, 31]) {
    const network = offline();
    network.intercept = async ({ path }, send) => {
      if (path !== "sync/collections") return send();
      const response = await send();
      const body = await response.json();
      body.meta.date = new Date(Date.now() + days * 86_400_000).toISOString();
      return Response.json(body, response);
    };
    const { db, tasks } = await open(t, { ...options, network });
    await db.follow("tasks", { project: kept.project }).ready;
    network.mend();
    await db.settled();
    assertIds(tasks, days > 30 ? kept.ids : [...old.ids, ...kept.ids]);
    await db.close();
  }
});

test("a tab's rows stay while it follows them, whichever tab asks the server or releases", async (t) => {
  const { project, ids } = await newProject("todo");
  const options = { store: memoryStore(), collections: ON_DEMAND };
  const [leader, other] = [await open(t, options), await open(t, options)];
  const own = other.db.follow("tasks", { project });
  await own.ready;
  const same = leader.db.follow("tasks", { project });
  await same.ready;
  same.release();
  await leader.db.settled();
  assertIds(other.tasks, ids);
  own.release();
  await until(() => !leader.tasks.all().length);
});

test("an edit of a released row is still sent, and subscribes to nothing", async (t) => {
  const { project, ids } = await newProject("todo");
  const { db, network, tasks, rejections } = await open(t, { collections: ON_DEMAND });
  const site = db.follow("tasks", { project });
  await site.ready;
  network.cut();
  await tasks.update(ids[0], { status: "done" });
  site.release();
  await until(() => !tasks.get(ids[0]));
  assert.deepEqual(states(db), ["waiting"]);
  network.mend();
  await db.settled();
  assert.deepEqual([(await call("demo", "GET", `tasks/${ids[0]}`)).status, rejections], ["done", []]);
  assertIds(tasks, []);
});

for (const restarts of [false, true]) {
  test(`a record that awaits its id can be followed, and released by its real one, with a restart: ${restarts}`, async (t) => {
    const network = new Network();
    const options = { as: "admin", collections: { videos: { onDemand: true } }, store: memoryStore(), network };
    let { db, videos } = await open(t, options);
    network.cut();
    const { id } = await videos.create({ title: unique("New") });
    const first = db.follow("videos", { id });
    await first.ready;
    if (restarts) {
      await db.close();
      ({ db, videos } = await open(t, options));
    }
    network.mend();
    await db.settled();
    const real = videos.get(id).id;
    assert.match(real, /^\d+$/);
    assertIds(videos, [real]);
    db.follow("videos", { id: real }).release();
    first.release();
    await db.settled();
    assertIds(videos, []);
  });
}

test("a list in a filter keeps its texts whole", async (t) => {
  const titles = [unique("One, two"), "null"];
  const { project } = await newProject("todo");
  const made = await Promise.all(titles.map((title) => newTask({ project, title })));
  const { tasks } = await open(t, { collections: { tasks: { params: { project, in_title: titles } } } });
  assert.deepEqual(byId(tasks.all()), byId(made));
});

test("a follow or a release that the store fails to save still reaches the other tabs", async (t) => {
  const { project, ids } = await newProject("todo");
  const memory = memoryStore();
  let failures = 0;
  const store = {
    async open(name) {
      const shelf = await memory.open(name);
      return {
        ...shelf,
        save: (...saved) => (failures-- > 0 ? Promise.reject(new Error("Busy")) : shelf.save(...saved)),
      };
    },
  };
  const { tasks } = await open(t, { collections: ON_DEMAND, store: memory });
  const { db } = await open(t, { collections: ON_DEMAND, store });
  await db.settled();
  failures = 2;
  const site = db.follow("tasks", { project });
  await site.ready;
  await until(() => tasks.get(ids[0]));
  failures = 2;
  site.release();
  await until(() => !tasks.all().length);
});

test("a bad filter is named, stops nothing else, and loses no edit", async (t) => {
  const { project, ids } = await newProject("todo");
  const { db, network, tasks, refusals } = await open(t, { collections: { tasks: { params: { project } } } });
  network.cut();
  await tasks.update(ids[0], { status: "done" });
  const bad = [{ staus: "todo" }, { limit: 5 }, { limit: "5".repeat(300) }, { project: "x" }];
  const follows = bad.map((params) => db.follow("tasks", params));
  const misspelt = db.follow("taks");
  network.mend();
  await db.settled();
  for (const [index, { ready }] of follows.entries()) {
    await assert.rejects(ready, { name: "FieldSpaceError", message: new RegExp(Object.keys(bad[index])[0]) });
  }
  await assert.rejects(misspelt.ready, /Did you mean 'tasks'/);
  assert.ok(refusals.some(({ collection, params }) => collection === "tasks" && params.staus === "todo"));
  assert.deepEqual([tasks.get(ids[0]).status, states(db), db.status.progress], ["done", [], null]);
  await until(() => db.status.connection === "live");
});

test("a mistake in what is asked for throws at once", async (t) => {
  const { db } = await open(t, { collections: ON_DEMAND });
  for (const [params, message] of [
    [{ project: undefined }, /filter project of tasks .* unlike undefined/],
    [{ project: { id: 1 } }, /filter project/],
    [{ fields: "title" }, /whole records/],
    [{ in_title: [undefined] }, /filter in_title/],
    [{ title: "é".repeat(70_000) }, /limit/],
    ["status=todo", /as an object/],
  ]) {
    assert.throws(() => db.follow("tasks", params), { code: "invalid", message });
  }
  for (const [tasks, message] of [
    [{ filter: {} }, /filter is not an option/],
    [{ onDemand: true, background: true }, /on demand/],
    [{ params: { staus: "todo" } }, /staus/],
  ]) {
    await assert.rejects(open(t, { collections: { tasks } }), { name: "FieldSpaceError", message });
  }
});

test("100 subscriptions share a stream, and those of an earlier visit make way", async (t) => {
  const { project, ids } = await newProject("todo");
  const options = { store: memoryStore(), collections: { tasks: { onDemand: true } } };
  const before = await open(t, options);
  const follows = Array.from({ length: 100 }, (_, n) => before.db.follow("tasks", { project, max_order: n }));
  assert.throws(() => before.db.follow("tasks", { project }), /limit is 100/);
  await Promise.all(follows.map(({ ready }) => ready));
  await before.db.close();
  const { db, tasks } = await open(t, options);
  await db.follow("tasks", { in_id: [...ids, crypto.randomUUID(), crypto.randomUUID()] }).ready;
  await until(() => db.status.connection === "live");
  assertIds(tasks, ids);
});

test("ready says so when the subscription or the database ends first", async (t) => {
  const { db, network } = await open(t, { collections: ON_DEMAND });
  network.cut();
  const [released, closed] = [db.follow("tasks", { status: "todo" }), db.follow("tasks")];
  released.release();
  await assert.rejects(released.ready, { code: "released" });
  await db.close();
  await assert.rejects(closed.ready, { code: "closed" });
  closed.release();
});

test("a background collection holds up neither connect(), checkpoints nor what is followed", async (t) => {
  const { project, ids } = await newProject("todo", "todo", "todo", "todo", "todo");
  const { pass, passed } = gate();
  t.after(pass);
  const network = paging((received) => received >= 2 && passed);
  const collections = { projects: {}, tasks: { params: { project }, background: true } };
  const { db, projects, tasks } = await open(t, { collections, network });
  assert.notEqual(db.status.progress, null);
  await until(() => db.status.progress.done === 2);
  await call("demo", "PATCH", `projects/${project}`, { name: "Renamed meanwhile" });
  await until(() => projects.get(project).name === "Renamed meanwhile");
  await db.follow("labels").ready;
  const made = await tasks.create({ project, title: "Made meanwhile" });
  await db.settled();
  assert.deepEqual(db.status.progress, { done: 2, total: 5 });
  assertIds(tasks, [made.id]);

  await call("demo", "DELETE", `tasks/${ids[0]}`);
  pass();
  await db.follow("tasks", { project }).ready;
  assertIds(tasks, [...ids.slice(1), made.id]);
  assert.equal(db.status.progress, null);
});

test("a first sync goes on after a dropped request, and tells its progress", async (t) => {
  const { project, made } = await newProject("todo", "todo", "todo", "todo", "todo");
  const drops = new Set([2, 4]);
  const network = paging((received) => assert.ok(!drops.delete(received), "The request was dropped."));
  const told = [];
  const onProgress = ({ done, total }) => told.push(`${done}/${total}`);
  const { db, tasks } = await open(t, { collections: { tasks: { params: { project } } }, network, onProgress });
  assert.deepEqual([tasks.all(), network.received], [made, made]);
  assert.deepEqual([told, db.status.progress], [["0/0", "2/5", "4/5", "5/5"], null]);
});

for (const background of [false, true]) {
  test(`a first sync resumes after a restart, with background: ${background}`, async (t) => {
    const { project, made } = await newProject("todo", "todo", "todo", "todo", "todo");
    const options = { store: memoryStore(), collections: { tasks: { params: { project }, background } } };
    const failing = open(t, { ...options, network: paging((received) => assert.ok(received < 4)) });
    if (background) {
      const { db } = await failing;
      await until(() => db.status.connection === "offline");
      await db.close();
    } else await assert.rejects(failing, { code: "unreachable" });

    const network = paging();
    const { db, tasks } = await open(t, { ...options, network });
    await db.follow("tasks", { project }).ready;
    assert.deepEqual([tasks.all(), network.received], [made, made.slice(4)]);
  });
}

test("a reset tells its progress, and shows the old rows until it ends", async (t) => {
  const { project, ids } = await newProject("todo", "todo", "todo");
  const options = { store: memoryStore(), collections: { tasks: { params: { project } } } };
  await (await open(t, options)).db.close();
  const { pass, passed } = gate();
  t.after(pass);
  const network = paging((received) => received >= 2 && passed);
  const { db, tasks } = await open(t, { ...options, network, version: 2, migrate: { 2: (_, values) => values } });
  await until(() => db.status.progress);
  assert.deepEqual(db.status.progress, { done: 2, total: 3 });
  assertIds(tasks, ids);
  pass();
  await until(() => !db.status.progress);
});

test("a subscription that loses its permission loses its rows, and gets them back", async (t) => {
  const { project, ids } = await newProject("todo");
  const { db, network, tasks, refusals } = await open(t, { collections: ON_DEMAND, stream: false });
  await db.follow("tasks", { project }).ready;
  network.headers = { Barred: "tasks" };
  await db.settled();
  assert.deepEqual([tasks.all(), refusals.map(({ error }) => error.status)], [[], [403]]);
  network.headers = {};
  await db.settled();
  assertIds(tasks, ids);
});
