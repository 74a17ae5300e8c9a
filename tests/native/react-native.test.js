import assert from "node:assert/strict";
import { rmSync, writeFileSync } from "node:fs";
import { test } from "node:test";
import { pathToFileURL } from "node:url";

import { Device } from "./device.js";
import { BYTES, OPTIONS, asyncDriver, call, download, newPath, newProject, until } from "./support.js";

/** Start the app on a device. Its database is the file at `path`. */
async function start(t, { device = new Device(), path = newPath(), ...options } = {}) {
  const store = device.require("django-fieldspace/sqlite").sqliteStore(asyncDriver(path));
  const db = await device.require("django-fieldspace").connect({ ...OPTIONS, store, ...options });
  t.after(() => db.close());
  return { device, path, db, tasks: db.collection("tasks") };
}

function offlineDevice() {
  return Object.assign(new Device(), { isOnline: false });
}

/** A photo on the disk, as a picker gives it. */
function pickPhoto() {
  const path = newPath("picked");
  writeFileSync(path, BYTES);
  return { uri: pathToFileURL(path).href, name: "my été.jpg", type: "image/jpeg" };
}

function bytesIn({ uri }) {
  return Buffer.from(uri.match(/^data:[\w/-]+;base64,(.*)$/)[1], "base64");
}

test("the device lacks what React Native lacks", () => {
  const device = new Device();
  for (const name of ["crypto", "TextDecoder", "structuredClone", "BroadcastChannel", "location", "Buffer"]) {
    assert.equal(device.run(`typeof ${name}`), "undefined");
  }
  assert.throws(() => device.run("new Blob([new Uint8Array(1)])"), /not supported/);
  assert.equal(device.run("new Response('text').body"), undefined);
  assert.equal(device.run("new AbortController().signal.throwIfAborted"), undefined);
});

test("it syncs, edits, stays live over a socket that drops, and closes", async (t) => {
  const project = await newProject();
  const { device, db, tasks } = await start(t, { pollSeconds: 3600 });
  assert.ok(db.collection("projects").get(project));
  await until(() => db.status.connection === "live");

  const theirs = await call("POST", "tasks", { project, title: "Theirs 🌱" });
  await until(() => tasks.get(theirs.id)?.title === "Theirs 🌱");
  await tasks.update(theirs.id, { title: "Ours é" });
  await db.settled();
  assert.equal((await call("GET", `tasks/${theirs.id}`)).title, "Ours é");

  const [dropped] = device.sockets.values();
  dropped.terminate();
  await call("DELETE", `tasks/${theirs.id}`);
  await until(() => !tasks.get(theirs.id) && device.sockets.size && db.status.connection === "live");

  await db.close();
  await until(() => !device.sockets.size);
  await assert.rejects(async () => tasks.create({ project, title: "Late" }), { code: "closed" });
  assert.deepEqual(
    device.requests.filter((url) => /sync\/stream|[?&]_=/.test(url)),
    [],
  );
});

test("reconnect() asks a polling client's server at once", async (t) => {
  const project = await newProject();
  const { db, tasks } = await start(t, { stream: false, pollSeconds: 3600 });
  await until(() => db.status.connection === "polling");
  const theirs = await call("POST", "tasks", { project, title: "While in the background" });
  db.reconnect();
  await until(() => tasks.get(theirs.id));
});

test("what is followed is live on the socket, and a bad filter is named", async (t) => {
  const [project, other] = [await newProject(), await newProject()];
  await call("POST", "tasks", { project, title: "Before" });
  const { db, tasks } = await start(t, { collections: { projects: {}, tasks: { onDemand: true } }, pollSeconds: 3600 });
  const titles = () => Array.from(tasks.all(), ({ title }) => title).sort();
  const following = db.follow("tasks", { project });
  await following.ready;
  assert.deepEqual(titles(), ["Before"]);
  await call("POST", "tasks", { project: other, title: "Elsewhere" });
  await call("POST", "tasks", { project, title: "Later" });
  await until(() => titles().includes("Later"));
  assert.deepEqual(titles(), ["Before", "Later"]);
  await assert.rejects(async () => db.follow("tasks", { projcet: project }).ready, { message: /projcet/ });
  following.release();
  await until(() => !titles().length);
});

test("a photo taken offline outlasts its file and a restart, is uploaded, and opens offline", async (t) => {
  const project = await newProject();
  const { db: first, path } = await start(t);
  await first.close();

  const offline = await start(t, { path, device: offlineDevice() });
  const photo = pickPhoto();
  const { id } = await offline.tasks.create({ project, title: "Crack é", attachment: photo });
  rmSync(new URL(photo.uri));
  assert.deepEqual(bytesIn(await offline.tasks.file(id, "attachment")), BYTES);
  await offline.db.close();

  const online = await start(t, { path });
  await online.db.settled();
  const { title, attachment } = await call("GET", `tasks/${id}`);
  assert.deepEqual([title, await download(attachment)], ["Crack é", BYTES]);
  assert.match(decodeURIComponent(attachment), /my.été\.jpg$/);

  const another = await start(t);
  assert.deepEqual(bytesIn(await another.tasks.file(id, "attachment")), BYTES);
  await another.db.close();
  const again = await start(t, { path: another.path, device: offlineDevice() });
  assert.deepEqual(bytesIn(await again.tasks.file(id, "attachment")), BYTES);
});

test("a transaction takes React Native's Blob and a data: URI, and a missing file is refused", async (t) => {
  const project = await newProject();
  const { device, db, tasks } = await start(t);
  const blob = await (await device.run("fetch")(pickPhoto().uri)).blob();
  const inline = { uri: `data:image/png;base64,${BYTES.toString("base64")}`, name: 'a"\r\n.png', type: "image/png" };
  await db.transaction((transaction) => {
    for (const attachment of [blob, inline])
      transaction.collection("tasks").create({ project, title: "A", attachment });
  });
  const gone = { ...pickPhoto(), uri: pathToFileURL(newPath("gone")).href };
  await assert.rejects(async () => tasks.create({ project, title: "B", attachment: gone }), {
    code: "file_unreadable",
  });
  await db.settled();
  assert.equal(db.outbox.list()[0]?.error.message, undefined);
  const sent = await call("GET", `tasks?project=${project}`);
  assert.deepEqual(await Promise.all(sent.map(({ attachment }) => download(attachment))), [BYTES, BYTES]);
});

test("a write that is redirected stays in the outbox, although fetch does not say so", async (t) => {
  const project = await newProject();
  // A 302 makes the POST a GET, which the API refuses.
  const { db, tasks } = await start(t, { url: OPTIONS.url.replace("/api", "/302/api") });
  await tasks.create({ project, title: "Kept" });
  await until(() => db.status.error?.details.reason === "redirect");
  assert.equal(db.status.unsent, 1);
});

test("a URL names the same copy however it is written, and a bad one is refused", async (t) => {
  const { db, path } = await start(t, { url: OPTIONS.url.replace("http", "HTTP") + "//" });
  await db.close();
  assert.ok((await start(t, { path, device: offlineDevice() })).tasks.all().length);
  for (const url of ["/api", "http://", "http://a b/api"]) await assert.rejects(start(t, { url }), { code: "invalid" });
});

test("ids differ without crypto, even on devices whose Math.random() agrees", () => {
  const ids = [1, 2].flatMap((now) => {
    const device = new Device();
    device.run(`Math.random = () => 0.5; Date.now = () => ${now}`);
    const { uuid } = device.require("./node_modules/django-fieldspace/values.js");
    return Array.from({ length: 1000 }, uuid);
  });
  assert.equal(new Set(ids).size, 2000);
  for (const id of ids) assert.match(id, /^[\da-f]{8}-[\da-f]{4}-4[\da-f]{3}-[89ab][\da-f]{3}-[\da-f]{12}$/);
});
