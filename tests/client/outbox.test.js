// The outbox as an application sees it: held and rejected edits, retrying, discarding, and batches.

import assert from "node:assert/strict";
import { test } from "node:test";

import { memoryStore } from "django-fieldspace";

import { Network, call, newTask, offline, open, states, unique, until } from "./support.js";

const titleOf = async (id) => (await call("demo", "GET", `tasks/${id}`)).title;
const sizesOf = (network) => network.writes.map(({ body }) => JSON.parse(body).requests.length);

/** Have the server apply the next write, and go offline before its answer. */
async function applyUnanswered({ network }, edit) {
  network.cut();
  await edit();
  network.intercept = async ({ isWrite }, send) => {
    const response = await send();
    if (!isWrite) return response;
    network.cut();
    network.intercept = (request, again) => again();
    throw new TypeError("The reply was lost.");
  };
  network.mend();
  await until(() => network.writes.at(-1)?.response);
}

const POISONS = {
  "a 500": () => {},
  "a filter's page": (network) => {
    network.intercept = async ({ body }, send) => {
      const isBlocked = String(body).includes("poison") && !network.headers.Cured;
      return isBlocked ? new Response("<h1>Blocked</h1>", { status: 403 }) : send();
    };
  },
  "a dropped connection": (network) => {
    network.intercept = async ({ body }, send) => {
      if (String(body).includes("poison") && !network.headers.Cured) throw new TypeError("Reset.");
      return send();
    };
  },
};

for (const [name, poison] of Object.entries(POISONS)) {
  test(`an edit that always gets ${name} is held, with what needs it, and the others go on`, async (t) => {
    const [sick, healthy] = [await newTask(), await newTask()];
    const store = memoryStore();
    const { db, network, tasks, comments, rejections } = await open(t, { store });
    poison(network);
    network.cut();
    await tasks.update(healthy.id, { title: "Before" });
    await tasks.update(healthy.id, { order: 1 });
    const made = await tasks.create({ project: sick.project, title: "New poison" });
    await comments.create({ task: made.id, text: "Behind it" });
    await tasks.update(sick.id, { title: "Old poison" });
    await tasks.delete(sick.id);
    await tasks.update(healthy.id, { title: "After" });
    network.mend();
    await until(() => states(db).length === 4 && db.status.connection === "live");
    assert.deepEqual(states(db), ["held", "waiting", "held", "waiting"]);
    assert.deepEqual([await titleOf(healthy.id), await titleOf(sick.id)], ["After", sick.title]);
    assert.deepEqual(
      [made, sick, healthy].map(({ id }) => tasks.state(id)),
      ["held", "held", "synced"],
    );
    assert.deepEqual([tasks.get(made.id).title, db.status.unsent], ["New poison", 4]);
    await db.close();

    const reopened = await open(t, { store, network });
    assert.deepEqual(states(reopened.db), ["held", "waiting", "held", "waiting"]);
    network.headers.Cured = "yes";
    await until(() => !reopened.db.status.unsent);
    assert.equal((await call("demo", "GET", `comments?task=${made.id}`)).length, 1);
    assert.deepEqual([rejections, reopened.rejections, reopened.tasks.get(sick.id)], [[], [], undefined]);
  });
}

test("a held edit is mended or discarded, and settled() waits for that", async (t) => {
  const [mended, dropped] = [await newTask(), await newTask()];
  const { db, tasks, rejections } = await open(t);
  const lists = [];
  db.outbox.subscribe((items) => lists.push(items.map(({ state }) => state).join()));
  for (const { id } of [mended, dropped]) await tasks.update(id, { title: "poison", order: 3 });
  for (const { id } of [mended, dropped]) await tasks.update(id, { order: 4 });
  let isSettled = false;
  const settling = db.settled().then(() => (isSettled = true));
  await until(() => lists.at(-1) === "held,held,waiting,waiting");
  const [first, second] = db.outbox.list();
  assert.deepEqual([first.error.status, first.writes[0].data, isSettled], [500, { title: "poison", order: 3 }, false]);
  await assert.rejects(
    db.outbox.retry(first.id, () => "Mended"),
    /returned Mended, and no values/,
  );
  await assert.rejects(
    db.outbox.retry(first.id, () => ({ order: NaN })),
    /order in tasks cannot be sent/,
  );
  await db.outbox.retry(first.id, (write) => ({ ...write.data, title: "Mended" }));
  await db.outbox.discard(second.id);
  await settling;
  const stored = [mended, dropped].map(({ id }) => [tasks.get(id).title, tasks.get(id).order]);
  assert.deepEqual(stored, [
    ["Mended", 4],
    [dropped.title, 4],
  ]);
  assert.deepEqual([rejections, lists.at(-1)], [[], ""]);
});

test("a rejected edit is listed with those that fell with it, and retrying it retries them", async (t) => {
  const { project } = await newTask();
  const store = memoryStore();
  const first = await open(t, { store });
  first.network.cut();
  const task = await first.tasks.create({ project, title: "" });
  await first.tasks.update(task.id, { attachment: new File(["kept"], "kept.txt") });
  const comment = await first.comments.create({ task: task.id, text: "Typed" });
  await first.comments.update(comment.id, { text: "Typed again" });
  const other = await first.tasks.create({ project, title: "Unrelated" });
  first.network.mend();
  await first.db.settled();
  const codes = first.rejections.map(({ error }) => error.code);
  assert.deepEqual(codes, ["bad_request", ...Array(3).fill("dependency_rejected")]);
  assert.deepEqual([first.tasks.get(task.id), first.db.status.unsent], [undefined, 0]);
  assert.equal(await titleOf(other.id), "Unrelated");
  await first.db.close();

  const { db, tasks, comments, rejections } = await open(t, { store });
  assert.deepEqual(states(db), Array(4).fill("rejected"));
  await db.outbox.retry(db.outbox.list()[0].id);
  await db.settled();
  assert.equal(rejections.length, 4);
  await db.outbox.retry(db.outbox.list()[0].id, (write) => ({ ...write.data, title: "Mended" }));
  assert.equal(comments.get(comment.id).text, "Typed again");
  await db.settled();
  assert.match(tasks.get(task.id).attachment, /kept.txt$/);
  assert.deepEqual([(await call("demo", "GET", `comments/${comment.id}`)).text, states(db)], ["Typed again", []]);
});

test("discarding a new record keeps what was typed on it", async (t) => {
  const { project } = await newTask();
  const { db, network, tasks, comments } = await open(t);
  network.cut();
  const task = await tasks.create({ project, title: "Never mind" });
  await comments.create({ task: task.id, text: "Typed" });
  await db.outbox.discard(db.outbox.list()[0].id);
  const [{ id, state, writes }, ...others] = db.outbox.list();
  assert.deepEqual([state, writes[0].data.text, others, tasks.get(task.id)], ["rejected", "Typed", [], undefined]);
  await db.outbox.discard(id);
  network.mend();
  await db.settled();
  assert.deepEqual([states(db), await call("demo", "GET", `tasks?id=${task.id}`)], [[], []]);
});

test("an edit that is mended after the server applied it is not applied twice", async (t) => {
  const client = await open(t, { as: "admin", collections: ["videos"] });
  const { db, network, videos, rejections } = client;
  const title = unique("Mended");
  await applyUnanswered(client, () => videos.create({ title, duration: 1 }));
  await db.outbox.retry(db.outbox.list()[0].id, (write) => ({ ...write.data, duration: 2 }));
  network.mend();
  await db.settled();
  const stored = await call("admin", "GET", `videos?title=${title}`);
  assert.deepEqual([stored.map(({ duration }) => duration), rejections], [[2], []]);
});

for (const wasApplied of [true, false]) {
  test(`one edit of a batch that ${wasApplied ? "was" : "may have been"} applied is discarded`, async (t) => {
    const { db, network, videos, rejections } = await open(t, { as: "admin", collections: ["videos"] });
    const title = unique("Batch");
    network.intercept = async ({ isWrite }, send) => {
      if (!isWrite) return send();
      if (wasApplied) await send();
      throw new TypeError("Lost.");
    };
    await Promise.all([1, 2, 3].map((duration) => videos.create({ title, duration })));
    await until(() => sizesOf(network).includes(3) && db.status.error);
    await db.outbox.discard(db.outbox.list()[1].id);
    assert.equal(db.status.unsent, 2);
    network.intercept = (request, send) => send();
    await db.settled();
    const stored = await call("admin", "GET", `videos?title=${title}&sort=duration`);
    assert.deepEqual([stored.map(({ duration }) => duration), rejections], [wasApplied ? [1, 2, 3] : [1, 3], []]);
  });
}

test("one edit of a batch that may have been applied is given a file", async (t) => {
  const { project } = await newTask();
  const { db, network, tasks, rejections } = await open(t);
  network.intercept = async ({ isWrite }, send) => (!isWrite ? send() : Promise.reject(new TypeError("Lost.")));
  const title = unique("Batch");
  await Promise.all([1, 2].map((order) => tasks.create({ project, title, order })));
  await until(() => sizesOf(network).includes(2) && db.status.error);
  await db.outbox.retry(db.outbox.list()[0].id, ({ data }) => ({ ...data, attachment: new File(["x"], "late.txt") }));
  network.intercept = (request, send) => send();
  await db.settled();
  const stored = await call("demo", "GET", `tasks?title=${title}&sort=order`);
  assert.deepEqual([stored.map(({ attachment }) => /late/.test(attachment)), rejections], [[true, false], []]);
});

test("a rejected edit is listed for 30 days by the server's clock, whatever the device's says", async (t) => {
  const task = await newTask();
  const store = memoryStore();
  const first = await open(t, { store });
  await first.tasks.update(task.id, { title: "" });
  await first.db.settled();
  await first.db.close();
  const after = async (days) => {
    const network = new Network();
    network.intercept = async ({ path }, send) => {
      const response = await send();
      if (path !== "sync/collections") return response;
      const body = await response.json();
      body.meta.date = new Date(Date.parse(body.meta.date) + days * 24 * 60 * 60 * 1000).toISOString();
      return Response.json(body, { headers: response.headers });
    };
    const { db } = await open(t, { store, network });
    await db.close();
    return states(db);
  };
  const deviceTime = t.mock.method(Date, "now", () => Date.UTC(2099, 0));
  assert.deepEqual([await after(0), await after(29)], [["rejected"], ["rejected"]]);
  deviceTime.mock.restore();
  assert.deepEqual(await after(31), []);
});

test("each edit of a batch has its own outcome, in order", async (t) => {
  const [one, two] = [await newTask(), await newTask()];
  const { db, network, tasks, rejections } = await open(t);
  network.cut();
  for (const order of [1, 2, 3]) await tasks.update(one.id, { order });
  await tasks.update(one.id, { status: "no such status" });
  await tasks.update(two.id, { title: "Mine", order: 1 });
  await tasks.update(one.id, { order: 4 });
  await call("demo2", "PATCH", `tasks/${two.id}`, { title: "Theirs" });
  network.mend();
  await db.settled();
  const applied = network.writes
    .filter(({ response }) => response?.ok)
    .flatMap(({ body }) => JSON.parse(body).requests);
  assert.deepEqual(
    applied.map(({ body }) => body.data),
    [1, 2, 3, 1, 4].map((order) => ({ order })),
  );
  assert.deepEqual(rejections.map(({ error }) => error.code).sort(), ["bad_request", "edit_conflict"]);
});

test("a batch that is too large for a proxy is split, and a lone edit is rejected", async (t) => {
  const task = await newTask();
  const { db, network, comments, rejections } = await open(t);
  network.cut();
  for (let count = 0; count < 20; count += 1) {
    await comments.create({ task: task.id, text: "x".repeat(count === 7 ? 1900 : 100) });
  }
  network.intercept = async ({ body }, send) => (body?.length > 1500 ? new Response("", { status: 413 }) : send());
  network.mend();
  await db.settled();
  assert.equal((await call("demo", "GET", `comments?task=${task.id}&_limit=100`)).length, 19);
  assert.deepEqual(
    rejections.map(({ error, writes }) => [error.code, writes[0].data.text.length]),
    [["payload_too_large", 1900]],
  );
  assert.ok(Math.max(...sizesOf(network).slice(-3)) > 1);
});

test("an outbox that is longer than a throttle allows at once still drains", async (t) => {
  const task = await newTask();
  const { db, network, tasks, rejections } = await open(t);
  network.headers.Throttled = unique("throttle").replace(" ", "-");
  network.cut();
  for (let order = 1; order <= 12; order += 1) await tasks.update(task.id, { order });
  network.mend();
  await db.settled();
  assert.deepEqual([tasks.get(task.id).order, rejections], [12, []]);
  assert.ok(network.writes.some(({ response }) => response?.status === 429));
});

test("another user's outbox is neither listed nor mended", async (t) => {
  const task = await newTask();
  const store = memoryStore();
  const first = await open(t, { store, user: "one" });
  await first.tasks.update(task.id, { title: "" });
  await first.db.settled();
  const [{ id }] = first.db.outbox.list();
  await first.db.close();
  const { db } = await open(t, { store, user: "one", as: "demo2" });
  await until(() => db.status.connection === "caller_changed");
  assert.deepEqual(db.outbox.list(), []);
  await assert.rejects(db.outbox.discard(id), { code: "caller_changed" });
  await assert.rejects(open(t, { store, user: "two", network: offline() }), { code: "unreachable" });
});
