// Following the server: checkpoints, streams, polls, waits and logins.

import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { memoryStore } from "django-fieldspace";

import { Network, call, login, newTask, open, unique, until } from "./support.js";

function refusal(status, code, headers) {
  return Response.json({ error: { code, message: code, details: {} } }, { status, headers });
}

test("one stream brings the changes to every collection", async (t) => {
  const { db, network, tasks, comments } = await open(t, { pollSeconds: 3600 });
  await until(() => db.status.connection === "live");
  const before = network.requests.length;
  const task = await newTask({ title: "Line\none \u2028 😀" });
  const comment = await call("demo2", "POST", "comments", { task: task.id, text: "Live" });
  await until(() => comments.get(comment.id));
  assert.deepEqual(tasks.get(task.id), await call("demo", "GET", `tasks/${task.id}`));
  assert.equal(network.requests.length, before);
});

test("it polls when a stream is refused", async (t) => {
  const network = new Network();
  network.intercept = async ({ path }, send) => (path === "sync/stream" ? refusal(400, "bad_request") : send());
  const { db, tasks } = await open(t, { network, pollSeconds: 0.05 });
  await until(() => db.status.connection === "polling");
  const task = await newTask();
  await until(() => tasks.get(task.id));
});

test("subscribers see no page of a checkpoint until the last", async (t) => {
  const { db, network, tasks, comments } = await open(t, { stream: false, pollSeconds: 3600 });
  await until(() => db.status.connection === "polling");
  const counts = [];
  comments.subscribe((rows) => counts.push(rows.length + tasks.all().length));
  for (const text of ["a", "b", "c"]) await call("demo", "POST", "comments", { task: (await newTask()).id, text });
  let pages = 0;
  network.intercept = async ({ asked }, send) => {
    asked.limit = 1;
    pages += 1;
    if (pages === 3) throw new TypeError("The request was lost.");
    return send();
  };
  await db.settled();
  assert.ok(pages > 6);
  assert.deepEqual(counts, [counts[0], counts[0] + 6]);
});

test("it reconnects by itself, and waits longer after each failure", async (t) => {
  const { db, network, tasks } = await open(t);
  await until(() => db.status.connection === "live");
  const before = network.requests.length;
  network.cut();
  await until(() => network.requests.length >= before + 5);
  assert.deepEqual([db.status.connection, db.status.error.code], ["offline", "unreachable"]);
  const [fourth, fifth] = network.requests.slice(before + 3);
  assert.ok(fifth.at - fourth.at > 900);
  network.mend();
  const task = await newTask();
  await until(() => tasks.get(task.id) && db.status.connection === "live");
});

test("tabs whose saves collide still wait longer after each failure", async (t) => {
  const task = await newTask();
  const memory = memoryStore();
  let collisions = 0;
  async function openSlow(name) {
    const shelf = await memory.open(name);
    async function save(...change) {
      await sleep(1);
      const isSaved = await shelf.save(...change);
      if (!isSaved) collisions += 1;
      return isSaved;
    }
    return { ...shelf, save };
  }
  const options = { store: { open: openSlow }, network: new Network(), user: "demo" };
  const tabs = [await open(t, options), await open(t, options)];
  await until(() => tabs.every(({ db }) => db.status.connection === "live"));
  options.network.cut();
  for (let round = 0; round < 20; round += 1) {
    await Promise.all(tabs.map(({ tasks }) => tasks.update(task.id, { title: unique("Task") })));
  }
  assert.ok(collisions >= 10);
  await until(() => options.network.writes.length >= 8);
  const { writes } = options.network;
  assert.ok(writes[7].at - writes[0].at > 500);
});

test("it also waits longer after each stream that ends as soon as it begins", async (t) => {
  const network = new Network();
  network.intercept = async ({ path, asked }, send) => {
    if (path !== "sync/stream") return send();
    const page = { data: {}, cursor: asked.cursor, has_more: false };
    return new Response(`event: changes\ndata: ${JSON.stringify(page)}\n\n`);
  };
  await open(t, { network });
  const streams = () => network.requests.filter(({ path }) => path === "sync/stream");
  await until(() => streams().length >= 4);
  assert.ok(streams()[3].at - streams()[2].at > 900);
});

for (const [status, code] of [
  [429, "rate_limited"],
  [503, "unavailable"],
]) {
  test(`after a ${status} it waits for Retry-After, and sends the same key`, async (t) => {
    const task = await newTask();
    const { db, network, tasks, rejections } = await open(t);
    network.intercept = async ({ isWrite }, send) => {
      return isWrite && network.writes.length === 1 ? refusal(status, code, { "Retry-After": 1 }) : send();
    };
    await tasks.update(task.id, { status: "done" });
    await db.settled();
    const [first, second] = network.writes;
    assert.ok(second.at - first.at >= 1000);
    assert.equal(second.headers.get("Idempotency-Key"), first.headers.get("Idempotency-Key"));
    assert.deepEqual([tasks.get(task.id).status, rejections], ["done", []]);
  });
}

test("Backoff slows the polls", async (t) => {
  const { network } = await open(t, { stream: false, pollSeconds: 0.01 });
  let slowed;
  network.intercept = async (request, send) => {
    const response = await send();
    slowed ??= request;
    return new Response(response.body, { headers: { Backoff: 1 } });
  };
  await until(() => slowed && network.requests.at(-1) !== slowed);
  assert.ok(network.requests.at(-1).at - slowed.at >= 1000);
});

test("a throttle delays the first load, and does not fail it", async (t) => {
  const network = new Network();
  network.intercept = async (request, send) => (network.requests.length === 2 ? refusal(429, "rate_limited") : send());
  const { teams } = await open(t, { network });
  assert.equal(teams.all().length, 2);
});

test("a proxy's error page or a failed CSRF check rejects no edit", async (t) => {
  const task = await newTask();
  const { db, network, tasks, rejections } = await open(t);
  const answers = [
    new Response("<h1>Not found</h1>", { status: 404 }),
    new Response("<h1>Welcome to the hotel's network</h1>"),
    Response.json({ error: { code: "forbidden", message: "CSRF Failed: CSRF token missing." } }, { status: 403 }),
  ];
  network.intercept = async ({ isWrite }, send) => (isWrite && answers.shift()) || send();
  await tasks.update(task.id, { status: "done" });
  await db.settled();
  assert.deepEqual([tasks.get(task.id).status, rejections, network.writes.length], ["done", [], 4]);
});

test("a 401 pauses the outbox until the token is good again", async (t) => {
  const task = await newTask();
  let token = process.env.TOKEN;
  const { db, tasks, rejections } = await open(t, { headers: async () => ({ Authorization: `Bearer ${token}` }) });
  token = "expired";
  await tasks.update(task.id, { status: "done" });
  await until(() => db.status.connection === "unauthorized");
  assert.equal(db.status.unsent, 1);
  token = process.env.TOKEN;
  await db.settled();
  assert.deepEqual([(await call("demo", "GET", `tasks/${task.id}`)).status, rejections], ["done", []]);
  await until(() => db.status.connection === "live");
});

test("another user sees and sends nothing of the first one's", async (t) => {
  const task = await newTask();
  const store = memoryStore();
  let user = "demo";
  const first = await open(t, { store, headers: () => login(user) });
  first.network.cut();
  await first.tasks.update(task.id, { title: "By demo" });
  user = "demo2";
  first.network.mend();
  await until(() => first.db.status.connection === "caller_changed");
  assert.deepEqual(first.tasks.all(), []);
  await assert.rejects(first.tasks.create({}), { code: "caller_changed" });

  const offline = new Network();
  offline.cut();
  await assert.rejects(open(t, { store, network: offline }), { code: "unreachable" });

  const second = await open(t, { store, as: user });
  await second.db.settled();
  const teams = second.teams.all().map(({ name }) => name);
  assert.deepEqual([teams.sort(), second.tasks.get(task.id).title], [["Studio", "Workshop"], task.title]);

  user = "demo";
  await first.db.settled();
  await until(() => first.tasks.get(task.id)?.title === "By demo" && second.tasks.get(task.id).title === "By demo");
  assert.deepEqual(first.rejections, []);
});

test("forgetting erases the store, and closes the other tabs", async (t) => {
  const store = memoryStore();
  const [one, two] = [await open(t, { store }), await open(t, { store })];
  await one.db.close({ forget: true });
  await until(() => two.db.status.connection === "closed");
  assert.deepEqual([one.tasks.all(), two.tasks.all()], [[], []]);
  one.network.cut();
  await assert.rejects(open(t, { store, network: one.network }), { code: "unreachable" });
});

test("pages that want different collections share a store", async (t) => {
  const store = memoryStore();
  const one = await open(t, { store, collections: ["teams"] });
  const two = await open(t, { store, collections: ["tasks"] });
  const task = await newTask();
  await until(() => two.tasks.get(task.id));
  assert.equal(one.teams.all().length, 2);
});

test("closing ends the wait of settled()", async (t) => {
  const { db, network } = await open(t);
  network.cut();
  const waiting = assert.rejects(db.settled(), { code: "closed" });
  await db.close();
  await waiting;
});

const paths = (requests) => requests.map(({ method, path }) => `${method} ${path}`);

test("it reads by POST, and goes straight back to a stream that has broken", async (t) => {
  const { db, network, tasks } = await open(t);
  await until(() => db.status.connection === "live");
  assert.deepEqual([...new Set(paths(network.requests))], ["GET sync/collections", "POST sync", "POST sync/stream"]);
  const before = network.requests.length;
  network.cut();
  await until(() => db.status.connection === "offline");
  const task = await newTask();
  network.mend();
  await until(() => tasks.get(task.id) && db.status.connection === "live");
  assert.deepEqual([...new Set(paths(network.requests.slice(before)))], ["POST sync/stream"]);
});

test("after a busy server's 503 it waits, and tries the stream again without polling", async (t) => {
  const network = new Network();
  const streams = () => network.requests.filter(({ path }) => path === "sync/stream");
  const error = { code: "unavailable", message: "Busy.", details: { retry_after: 1 } };
  const busy = () => Response.json({ error }, { status: 503, headers: { "Retry-After": 1 } });
  network.intercept = async ({ path }, send) => (path === "sync/stream" && streams().length < 3 ? busy() : send());
  const { db } = await open(t, { network, pollSeconds: 0.01 });
  const seen = new Set();
  db.on("status", ({ connection }) => seen.add(connection));
  await until(() => db.status.connection === "live");
  assert.deepEqual(network.requests.slice(-3), streams());
  assert.ok(streams()[1].at - streams()[0].at >= 1000);
  assert.ok(!seen.has("polling") && !seen.has("offline"));
});

test("it polls when the stream that it had is refused on its return", async (t) => {
  const { db, network, tasks } = await open(t, { pollSeconds: 0.05 });
  await until(() => db.status.connection === "live");
  network.intercept = async ({ path }, send) => (path === "sync/stream" ? refusal(400, "bad_request") : send());
  network.cut();
  network.mend();
  const task = await newTask();
  await until(() => tasks.get(task.id) && db.status.connection === "polling");
});

test("it turns to the GET when an older server takes over, and keeps its cursor", async (t) => {
  const { db, network, tasks } = await open(t);
  await until(() => db.status.connection === "live");
  const { cursor } = network.requests.at(-1).asked;
  network.intercept = async ({ asked }, send) => (asked ? refusal(405, "method_not_allowed") : send());
  network.cut();
  network.mend();
  await until(() => paths(network.requests).at(-1) === "GET sync/stream");
  assert.equal(network.requests.at(-1).url.searchParams.get("cursor"), cursor);
  const task = await newTask();
  await until(() => tasks.get(task.id) && db.status.connection === "live");
});
