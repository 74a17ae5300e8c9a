// Only the API's own answer is final. Every other end of a request leaves the edits and the copy.

import assert from "node:assert/strict";
import { describe, test } from "node:test";

import { memoryStore } from "django-fieldspace";

import { Network, call, login, newTask, offline, open, states, unique, until } from "./support.js";

const json = (status, body) => () => Response.json(body, { status });
const page = (status) => () => new Response("<h1>Not us</h1>", { status });
const redirect = (status) => (request, send) => {
  request.url.pathname = `/${status}${request.url.pathname}`;
  return send();
};
const error = (code, details) => ({ error: { code, message: "No.", details } });

/** Each answers in the API's place. */
const STRANGERS = {
  "a host's 404": json(404, error("404")),
  "a host's 404 with our code": json(404, error("not_found")),
  "a host's 400 with details": json(400, error("INVALID", {})),
  "a portal's 200": page(200),
  "a portal's 401": page(401),
  "a portal's 401 in JSON": json(401, error("unauthorized")),
  "a filter's 403": page(403),
  "a gateway's 502": page(502),
  "a 200 that is not ours": json(200, { data: { id: "1" }, meta: { cursor: "1" }, responses: [] }),
  "an empty 204": () => new Response(null, { status: 204 }),
  "a 302 that is not followed": () => new Response(null, { status: 302, headers: { Location: "/login" } }),
};

/** Make an edit of each kind, and give a function that asserts that the server has them. */
async function editAndUpload({ tasks, comments }, task) {
  const title = unique("Edited");
  await tasks.update(task.id, { attachment: new File(["one"], "one.txt") });
  const made = await tasks.create({ project: task.project, title, attachment: new File(["two"], "two.txt") });
  await comments.create({ task: made.id, text: title });
  return async () => {
    const [stored, ...twins] = await call("demo", "GET", `tasks?title=${title}`);
    assert.match(stored.attachment, /two.txt$/);
    assert.match((await call("demo", "GET", `tasks/${task.id}`)).attachment, /one.txt$/);
    assert.deepEqual([twins, (await call("demo", "GET", `comments?text=${title}`)).length], [[], 1]);
  };
}

describe("whoever answers in the API's place changes nothing", { concurrency: 4 }, () => {
  for (const [name, answer] of Object.entries(STRANGERS)) {
    test(name, async (t) => {
      const task = await newTask();
      const store = memoryStore();
      await (await open(t, { store })).db.close();
      const network = new Network();
      network.intercept = async () => answer();
      const client = await open(t, { store, network });
      const { db, tasks, rejections, refusals } = client;
      await tasks.update(task.id, { status: "done" });
      const assertApplied = await editAndUpload(client, task);
      // By then it has also asked whether a request without the edits gets through.
      await until(() => network.writes.length >= 5);
      assert.deepEqual([db.status.connection, db.status.error.code], ["offline", "unreachable"]);
      assert.deepEqual(states(db), Array(4).fill("waiting"));

      network.intercept = (request, send) => send();
      await db.settled();
      await assertApplied();
      assert.deepEqual([rejections, refusals, tasks.get(task.id).status], [[], [], "done"]);
    });

    test(`${name}, for an upload alone`, async (t) => {
      const task = await newTask();
      const client = await open(t);
      const { db, network, rejections } = client;
      network.intercept = async ({ body }, send) => (body instanceof FormData ? answer() : send());
      const assertApplied = await editAndUpload(client, task);
      await until(() => network.writes.length >= 2);
      assert.equal(db.status.unsent, 3);
      network.intercept = (request, send) => send();
      await db.settled();
      await assertApplied();
      assert.deepEqual(rejections, []);
    });
  }
});

describe("edits wait behind a redirect, which the status names", { concurrency: 4 }, () => {
  const EDITS = {
    "an update": ({ tasks }, { id }) => tasks.update(id, { status: "done" }),
    "a new record's upload": ({ tasks }, { project }) => {
      return tasks.create({ project, title: "New", attachment: new File(["x"], "x.txt") });
    },
  };
  const upload = ({ tasks }, { id }) => tasks.update(id, { attachment: new File(["x"], "x.txt") });
  const cases = [301, 302, 303].flatMap((status) => Object.entries(EDITS).map((edit) => [status, ...edit]));
  for (const [status, name, edit] of [...cases, [303, "an upload", upload]]) {
    test(`${name}, and a ${status}`, async (t) => {
      const task = await newTask();
      const client = await open(t);
      const { db, network, tasks, rejections } = client;
      network.intercept = redirect(status);
      const { id } = await edit(client, task);
      await until(() => network.writes.length >= 2 && db.status.error);
      assert.match(db.status.error.message, /answers with a redirect to http:.*\/api\/(batch|tasks)/);
      assert.deepEqual([db.status.connection, states(db)], ["offline", ["waiting"]]);
      network.intercept = (request, send) => send();
      await db.settled();
      assert.deepEqual([rejections, tasks.get(id)], [[], await call("demo", "GET", `tasks/${id}`)]);
      assert.notDeepEqual(tasks.get(id), task);
    });
  }
});

test("a redirect that keeps the request is followed", async (t) => {
  const task = await newTask();
  const client = await open(t);
  client.network.intercept = redirect(308);
  // Node 20 spoils a form that it sends again, so test_browser.py has the upload.
  await client.tasks.update(task.id, { status: "done" });
  await client.tasks.update(task.id, { title: "" });
  await client.db.settled();
  assert.deepEqual([states(client.db), client.tasks.get(task.id).status], [["rejected"], "done"]);
});

for (const [when, stored] of [
  ["before saving", 1],
  ["after saving", 2],
]) {
  test(`an edit whose own view redirects ${when} is listed, and the copy shows what is stored`, async (t) => {
    const video = await call("admin", "POST", "videos", { title: unique("Video"), duration: 1 });
    const { db, network, videos } = await open(t, { as: "admin", collections: ["videos"] });
    network.headers = { Redirecting: when };
    await videos.update(video.id, { duration: 2 });
    await db.settled();
    const [{ id, state, error }] = db.outbox.list();
    assert.deepEqual([state, error.code], ["rejected", "redirected"]);
    assert.match(error.message, /redirect to \/terms/);
    await until(() => videos.get(video.id).duration === stored);
    assert.deepEqual(videos.get(video.id), await call("admin", "GET", `videos/${video.id}`));

    network.headers = {};
    await db.outbox.retry(id);
    await db.settled();
    assert.deepEqual([states(db), (await call("admin", "GET", `videos/${video.id}`)).duration], [[], 2]);
  });
}

test("a read that is redirected still hears that another user has logged in", async (t) => {
  let user = "demo";
  const { db, network } = await open(t, { headers: () => login(user), stream: false, pollSeconds: 0.05 });
  network.intercept = redirect(302);
  user = "demo2";
  await until(() => db.status.connection === "caller_changed");
});

test("an answer that is cut short is asked for again", async (t) => {
  const task = await newTask();
  const client = await open(t, { stream: false });
  const seen = new Set();
  client.network.intercept = async ({ path, headers }, send) => {
    const response = await send();
    const mark = path + headers.get("Idempotency-Key");
    if (seen.has(mark)) return response;
    seen.add(mark);
    return new Response((await response.text()).slice(0, -5), { status: response.status });
  };
  const assertApplied = await editAndUpload(client, task);
  await client.tasks.update(task.id, { title: "" });
  await client.db.settled();
  await assertApplied();
  assert.deepEqual(
    client.rejections.map(({ error }) => error.message),
    ["title: This field may not be blank."],
  );
});

test("a write whose answer never gets through is still known to be applied, with its id", async (t) => {
  const { db, network, videos, rejections } = await open(t, { as: "admin", collections: ["videos"] });
  const title = unique("Unanswered");
  network.intercept = async ({ body }, send) => {
    const response = await send();
    return String(body).includes(title) ? page(504)() : response;
  };
  const { id } = await videos.create({ title });
  await videos.update(id, { duration: 7 });
  await db.settled();
  const stored = await call("admin", "GET", `videos?title=${title}`);
  assert.deepEqual([stored, stored[0].duration, rejections], [[videos.get(id)], 7, []]);
});

test("the API's own 404 for its address rejects nothing", async (t) => {
  const task = await newTask();
  const { db, network, tasks } = await open(t);
  network.intercept = ({ url, isWrite }, send) => {
    if (isWrite) url.pathname = url.pathname.replace("/api/", "/api/v1/");
    return send();
  };
  await tasks.delete(task.id);
  await until(() => network.writes.length >= 5 && db.status.error);
  assert.deepEqual([states(db), db.status.error.status], [["waiting"], 404]);
});

test("only the API's own 401 makes a client with no user forget who was here", async (t) => {
  const store = memoryStore();
  await (await open(t, { store })).db.close();
  await assert.rejects(open(t, { store, headers: { Authorization: "Bearer expired" } }), { status: 401 });
  await assert.rejects(open(t, { store, network: offline() }), { code: "unreachable" });
});

test("a date in Retry-After is measured from the server's clock", async (t) => {
  const task = await newTask();
  const { db, network, tasks } = await open(t, { headers: login("demo") });
  const serverTime = Date.now() + 3 * 60 * 60 * 1000;
  const headers = {
    Date: new Date(serverTime).toUTCString(),
    "Retry-After": new Date(serverTime + 1000).toUTCString(),
  };
  network.intercept = async ({ isWrite }, send) => {
    const isFirst = isWrite && network.writes.length === 1;
    return isFirst ? Response.json(error("rate_limited", {}), { status: 429, headers }) : send();
  };
  await tasks.update(task.id, { status: "done" });
  await until(() => !db.status.unsent);
  assert.ok(network.writes[1].at - network.writes[0].at >= 1000);
});
