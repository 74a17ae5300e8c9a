// Opening a stored copy: with `user`, after the app or the API has changed, and with collections refused.

import assert from "node:assert/strict";
import { test } from "node:test";

import { memoryStore } from "django-fieldspace";

import { API, Network, byId, call, login, newTask, offline, open, states, unique, until } from "./support.js";

const idOf = async (name) => (await (await fetch(`${API}/teams`, { headers: login(name) })).json()).meta.user;
const [DEMO, DEMO2] = [await idOf("demo"), await idOf("demo2")];
const LIBRARY = { as: "admin", user: await idOf("admin"), collections: ["videos"] };

/** A store that a client has left with one unsent edit. */
async function storeWithEdit(t, options) {
  const task = await newTask();
  const store = memoryStore();
  const { db, network, tasks } = await open(t, { store, ...options });
  network.cut();
  await tasks.update(task.id, { status: "done" });
  await db.close();
  return { store, task };
}

async function assertSent({ db, network, rejections }, task) {
  network.mend();
  await db.settled();
  assert.deepEqual([(await call("demo", "GET", `tasks/${task.id}`)).status, rejections], ["done", []]);
}

test("with user, a stored copy opens before any request is answered", async (t) => {
  const { store, task } = await storeWithEdit(t, { user: DEMO });
  const network = new Network();
  network.intercept = ({ signal }) => new Promise((_, reject) => signal.addEventListener("abort", reject));
  const { db, tasks } = await open(t, { store, network, user: Number(DEMO) });
  assert.deepEqual([tasks.get(task.id).status, db.status.connection, states(db)], ["done", "connecting", ["waiting"]]);
});

test("with user, an expired token locks nobody out of their copy", async (t) => {
  const { store, task } = await storeWithEdit(t, { user: DEMO });
  const expired = await open(t, { store, user: DEMO, headers: { Authorization: "Bearer expired" } });
  await until(() => expired.db.status.connection === "unauthorized");
  assert.deepEqual([expired.tasks.get(task.id).status, expired.refusals], ["done", []]);
  await expired.db.close();
  await assertSent(await open(t, { store, user: DEMO, network: offline() }), task);
});

test("a login that ends is no change of user, even where anyone may read", async (t) => {
  let headers = login("admin");
  const { db, videos } = await open(t, { ...LIBRARY, headers: () => headers, stream: false, pollSeconds: 0.05 });
  headers = {};
  await until(() => db.status.connection === "unauthorized");
  await videos.update(videos.all()[0].id, { duration: 61 });
  headers = login("admin");
  await db.settled();
  assert.deepEqual(states(db), []);
});

for (const [name, before, after] of [
  ["its id", {}, { user: DEMO }],
  ["its id in the place of name", { name: DEMO }, { user: DEMO }],
  ["a user name", {}, { user: "demo" }],
]) {
  for (const start of [offline, () => new Network()]) {
    test(`an app that adds user keeps its copy: ${name}, ${start.name || "online"}`, async (t) => {
      const { store, task } = await storeWithEdit(t, before);
      await assertSent(await open(t, { store, network: start(), ...after }), task);
    });
  }
}

test("another user is not given the copy that was made without user", async (t) => {
  const { store } = await storeWithEdit(t, {});
  await assert.rejects(open(t, { store, user: DEMO2, network: offline() }), { code: "unreachable" });
  const { db } = await open(t, { store, user: DEMO2, as: "demo2" });
  assert.deepEqual(states(db), []);
});

test("with user, forgetting leaves nothing to open", async (t) => {
  const { store } = await storeWithEdit(t, { user: DEMO });
  await (await open(t, { store, user: DEMO, network: offline() })).db.close({ forget: true });
  await assert.rejects(open(t, { store, user: DEMO, network: offline() }), { code: "unreachable" });
});

test("with user, edits follow the API to a new URL, and one that was applied is not applied again", async (t) => {
  const store = memoryStore();
  const title = unique("Moved");
  const first = await open(t, { ...LIBRARY, store });
  first.network.intercept = async ({ isWrite }, send) => {
    const response = await send();
    if (isWrite) first.network.cut();
    return !isWrite ? response : Promise.reject(new TypeError("The reply was lost."));
  };
  const { id } = await first.videos.create({ title });
  await until(() => first.network.writes[0]?.response);
  await first.videos.update(id, { duration: 5 });
  await first.db.close();

  const url = `${process.env.SERVER}/moved/api`;
  const { db, network, videos, rejections } = await open(t, { ...LIBRARY, store, url, network: offline() });
  assert.equal(videos.get(id).duration, 5);
  network.mend();
  await db.settled();
  const stored = await call("admin", "GET", `videos?title=${title}`);
  assert.deepEqual([stored, stored[0].duration, rejections], [[videos.get(id)], 5, []]);
});

for (const user of [DEMO, undefined]) {
  test(`a collection that is new to a copy opens empty, and takes edits, ${user ? "with" : "without"} user`, async (t) => {
    const { store, task } = await storeWithEdit(t, { user, collections: ["tasks"] });
    const client = await open(t, { store, user, network: offline() });
    assert.deepEqual(client.teams.all(), []);
    const comment = await client.comments.create({ task: task.id, text: "Early" });
    await assertSent(client, task);
    assert.deepEqual([client.teams.all().length, client.comments.get(comment.id).author_name], [2, "demo"]);
  });

  test(`a refused collection loses its rows, and stops no other, ${user ? "with" : "without"} user`, async (t) => {
    const options = { store: memoryStore(), user, collections: ["tasks", "videos"] };
    const { db, network, tasks, videos, refusals } = await open(t, options);
    network.headers.Barred = "videos";
    const task = await newTask();
    await db.settled();
    assert.deepEqual([videos.all(), tasks.get(task.id)], [[], task]);
    assert.deepEqual(
      refusals.map(({ collection, error }) => [collection, error.status]),
      [["videos", 403]],
    );
    await db.close();

    const again = await open(t, { ...options, network });
    await until(() => again.db.status.connection === "live" && again.refusals.length);
    assert.deepEqual(again.videos.all(), []);
    delete network.headers.Barred;
    await until(() => again.videos.all().length >= 250);
    assert.equal(again.refusals.length, 1);
  });
}

test("a first visit opens although every collection is refused", async (t) => {
  const network = new Network();
  network.headers.Barred = "tasks,videos";
  const { db, tasks, refusals } = await open(t, { network, collections: ["tasks", "videos"] });
  await db.settled();
  assert.deepEqual([tasks.all(), refusals.length], [[], 2]);
  network.headers.Barred = "videos";
  await db.settled();
  assert.ok(tasks.all().length);
});

test("a collection that the server does not have yet stops no other", async (t) => {
  const { store, task } = await storeWithEdit(t, { user: DEMO, collections: ["tasks"] });
  const client = await open(t, { store, user: DEMO, collections: ["tasks", "inspections"] });
  await assertSent(client, task);
  assert.match(client.refusals[0].error.message, /no collection named 'inspections'/);
});

test("a collection that no tab names is dropped, once its edits are sent", async (t) => {
  const { store, task } = await storeWithEdit(t, { user: DEMO, collections: ["tasks", "teams", "labels"] });
  const asked = (network) => Object.keys(network.requests.at(-1).asked?.subscriptions ?? {}).join();
  let hasCrashed = false;
  const crashing = async (name) => {
    const shelf = await store.open(name);
    const save = (...change) => (hasCrashed ? Promise.reject(new Error("Gone.")) : shelf.save(...change));
    return { ...shelf, save };
  };
  const crashed = await open(t, {
    store: { open: crashing },
    user: DEMO,
    collections: ["projects"],
    network: offline(),
  });
  hasCrashed = true;
  await crashed.db.close();
  const other = await open(t, { store, user: DEMO, collections: ["labels"], network: offline() });
  const client = await open(t, { store, user: DEMO, collections: ["teams"], network: other.network });
  await assertSent(client, task);
  await until(() => asked(client.network) === "labels,teams");
  await other.db.close();
  await until(() => asked(client.network) === "teams");
  await client.db.settled();
  await client.db.close();
  const { tasks, teams } = await open(t, { store, user: DEMO, network: offline() });
  assert.deepEqual([tasks.all(), teams.all().length], [[], 2]);
});

const renameTitle = (collection, { title, category, ...rest }) => ({ ...rest, name: title });
const NEW_APP = { ...LIBRARY, version: 2, migrate: { 2: renameTitle } };
const deployed = (name) => Object.assign(new Network(), { headers: { Deploy: name } });
const listed = (query) => call("admin", "GET", `videos?${query}`, undefined, { Deploy: "renamed" });

/** An old app has queued a create whose reply was lost, another create, and two updates. */
async function storeOfOldApp(t) {
  const mark = unique("Deploy");
  const [mine, contested] = await Promise.all([1, 2].map(() => call("admin", "POST", "videos", { title: mark })));
  const store = memoryStore();
  const { db, network, videos } = await open(t, { ...LIBRARY, store });
  network.intercept = async ({ isWrite }, send) => {
    const response = await send();
    if (isWrite) network.cut();
    return !isWrite ? response : Promise.reject(new TypeError("The reply was lost."));
  };
  const sent = await videos.create({ title: `${mark} sent`, category: "news" });
  await until(() => network.writes[0]?.response);
  await videos.create({ title: `${mark} queued`, category: "news" });
  await videos.update(sent.id, { duration: 9 });
  for (const { id } of [mine, contested]) await videos.update(id, { title: `${mark} mine`, category: "sport" });
  await db.close();
  await call("admin", "PATCH", `videos/${contested.id}`, { title: `${mark} theirs` });
  const names = async () => {
    const rows = (await listed("_limit=1000")).filter(({ name }) => name.startsWith(mark));
    return rows.map(({ name }) => name.slice(mark.length).trim()).sort();
  };
  return { store, names, mine };
}

for (const [how, options, deploy] of [
  ["retired_fields", LIBRARY, "retiring"],
  ["migrate", NEW_APP, "renamed"],
]) {
  test(`edits from before a deploy are applied once through ${how}, and still meet conflicts`, async (t) => {
    const { store, names } = await storeOfOldApp(t);
    const { db, videos, rejections } = await open(t, { ...options, store, network: deployed(deploy) });
    await db.settled();
    assert.deepEqual(await names(), ["mine", "queued", "sent", "theirs"]);
    assert.deepEqual(
      rejections.map(({ error }) => error.code),
      ["edit_conflict"],
    );
    assert.deepEqual(byId(videos.all()), byId(await listed("_limit=1000")));
  });
}

test("an old edit overwrites nothing while it is an old server that describes the collection", async (t) => {
  const { store, names } = await storeOfOldApp(t);
  const network = deployed("retiring");
  network.intercept = ({ path, headers }, send) => {
    if (path === "sync/collections") headers.delete("Deploy");
    return send();
  };
  const { db } = await open(t, { ...LIBRARY, store, network });
  await db.settled();
  assert.deepEqual([await names(), states(db)], [["mine", "queued", "sent", "theirs"], ["rejected"]]);
});

test("with neither, they are kept until the new app retries them", async (t) => {
  const { store, names } = await storeOfOldApp(t);
  const old = await open(t, { ...LIBRARY, store, network: deployed("renamed") });
  await old.db.settled();
  assert.deepEqual(states(old.db), Array(3).fill("rejected"));

  const { db } = await open(t, { ...NEW_APP, store, network: deployed("renamed") });
  await until(() => old.db.status.connection === "closed");
  assert.equal(old.db.status.error.code, "outdated");
  await assert.rejects(old.videos.create({ title: "Too late" }), { code: "outdated" });
  for (const { id } of db.outbox.list()) await db.outbox.retry(id);
  await db.settled();
  assert.deepEqual([await names(), states(db)], [["mine", "queued", "sent", "theirs"], ["rejected"]]);
  await assert.rejects(open(t, { ...LIBRARY, store }), /at version 2, and this code has version 1/);
});

test("each step runs once, offline too, and one that fails changes nothing", async (t) => {
  const { store, mine } = await storeOfOldApp(t);
  const options = { ...LIBRARY, store, version: 3, network: offline() };
  const broken = { 2: renameTitle, 3: () => undefined };
  await assert.rejects(open(t, { ...options, migrate: broken }), {
    code: "migration_failed",
    message: /migrate\[3\] failed for videos/,
  });
  const migrate = { 3: (_, values) => ({ rating: 0, ...values, name: values.name?.concat("!") }), 2: renameTitle };
  for (const { db, videos } of [await open(t, { ...options, migrate }), await open(t, { ...options, migrate })]) {
    const { title, name, rating, last_modified } = videos.get(mine.id);
    assert.deepEqual([title, name, rating, last_modified], [undefined, `${mine.title} mine!`, 0, mine.last_modified]);
    assert.deepEqual(
      db.outbox
        .list()
        .slice(2, 4)
        .map(({ writes }) => writes[0].data),
      [{ duration: 9 }, { name }],
    );
  }
});

test("old and new servers side by side leave the copy right", async (t) => {
  const { db, network, videos } = await open(t, { ...LIBRARY, stream: false });
  let turns = 0;
  network.intercept = ({ asked, headers }, send) => {
    if (asked) asked.limit = 200;
    turns += 1;
    if (turns % 2 || turns > 4) headers.set("Deploy", "renamed");
    return send();
  };
  await db.settled();
  assert.deepEqual(byId(videos.all()), byId(await listed("_limit=1000")));
});

test("a cursor that the server cannot read is given up", async (t) => {
  const { db, network, tasks } = await open(t, { stream: false });
  network.intercept = ({ asked }, send) => {
    if (asked?.cursor) asked.cursor = "s9~later";
    return send();
  };
  const task = await newTask();
  await db.settled();
  assert.deepEqual(tasks.get(task.id), task);
});
