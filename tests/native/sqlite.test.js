import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createInterface } from "node:readline";
import { test } from "node:test";

import { connect } from "django-fieldspace";
import { sqliteStore } from "django-fieldspace/sqlite";

import { BYTES, OPTIONS, asyncDriver, call, download, newPath, newProject, syncDriver, until } from "./support.js";

async function open(t, store, options) {
  const db = await connect({ ...OPTIONS, store, ...options });
  t.after(() => db.close());
  return db;
}

async function reload(path, name = "a") {
  return (await sqliteStore(syncDriver(path)).open(name)).load();
}

async function bytesOf(blob) {
  return Buffer.from(await blob.arrayBuffer());
}

const offline = () => Promise.reject(new TypeError("No network."));

/** Run editor.js, and return the titles that it has printed. It is killed after `most` of them. */
async function edit(t, args, most = Infinity) {
  const child = spawn(process.execPath, ["editor.js", ...args], { stdio: ["ignore", "pipe", "inherit"] });
  t.after(() => child.kill("SIGKILL"));
  const titles = [];
  createInterface(child.stdout).on("line", (title) => {
    if (titles.push(title) === most) child.kill("SIGKILL");
  });
  const [code, signal] = await once(child, "close");
  return { titles, end: signal ?? code };
}

/** Assert that the server has each title once, with its own file. */
async function assertArrivedOnce(project, titles) {
  const tasks = await call("GET", `tasks?project=${project}&_limit=1000`);
  const arrived = new Set(tasks.map(({ title }) => title));
  assert.equal(arrived.size, tasks.length);
  assert.deepEqual(
    titles.filter((title) => !arrived.has(title)),
    [],
  );
  for (const { title, attachment } of tasks) {
    assert.deepEqual(await download(attachment), Buffer.concat([Buffer.from(title), BYTES]));
  }
}

for (const driverFor of [syncDriver, asyncDriver]) {
  test(`${driverFor.name}: values come back as they were saved`, async () => {
    const path = newPath();
    const shelf = await sqliteStore(driverFor(path)).open("a");
    const value = {
      numbers: [2n ** 70n, Infinity, -Infinity, NaN, 1.5, undefined, null],
      absent: undefined,
      text: "\0 \ud800 é 🌱",
      likeAnExtra: [[0], "bigint", "1"],
      ...JSON.parse('{"__proto__": {"own": true}}'),
    };
    const file = new File([BYTES], "é.jpg", { type: "image/jpeg", lastModified: 7 });
    const changes = [
      ["a", "\0'\ud800", value],
      ["b", "", 5n],
      ["c", "gone", 1],
      ["c", "gone", undefined],
      ["outbox", "1", { data: { file } }],
    ];
    assert.equal(await shelf.save(0, changes), true);
    assert.equal(await shelf.save(0, [["b", "", "stale"]]), false);

    const { revision, changes: loaded } = await reload(path);
    const kept = loaded.pop()[2].data.file;
    assert.deepEqual([revision, loaded], [1, changes.slice(0, 2)]);
    assert.deepEqual([kept.name, kept.type, kept.lastModified, await bytesOf(kept)], ["é.jpg", "image/jpeg", 7, BYTES]);
  });

  test(`${driverFor.name}: shelves on one connection, and on two, save at once`, async () => {
    const path = newPath();
    const driver = driverFor(path);
    const stores = [sqliteStore(driver), sqliteStore(driver), sqliteStore(driverFor(path))];
    const count = async (store, name) => {
      const shelf = await store.open(name);
      for (let saves = 0; saves < 5;) {
        const { revision, changes } = await shelf.load();
        if (await shelf.save(revision, [["count", "", (changes[0]?.[2] ?? 0) + 1]])) saves += 1;
      }
    };
    await Promise.all(stores.flatMap((store) => [count(store, "a"), count(store, "b")]));
    for (const name of "ab") assert.deepEqual(await reload(path, name), { revision: 15, changes: [["count", "", 15]] });
  });
}

test("a save that fills the disk saves nothing, and the next one works", async () => {
  const path = newPath();
  const driver = syncDriver(path);
  const shelf = await sqliteStore(driver).open("a");
  driver.all("PRAGMA max_page_count = 50", []);
  const small = ["a", "1", "small"];
  await assert.rejects(shelf.save(0, [small, ["b", "1", "x".repeat(1e6)]]), /full/);
  await assert.rejects(shelf.save(0, [small, ["b", "1", new Map()]]), /Map.*cannot be stored/);
  assert.deepEqual(await reload(path), { revision: 0, changes: [] });
  assert.equal(await shelf.save(0, [small]), true);
});

test("50,000 rows take a few hundred statements to save, and a few to load", async () => {
  const { run, all } = syncDriver(newPath());
  let statements = 0;
  const counted = (send) => (sql, params) => ((statements += 1), send(sql, params));
  const shelf = await sqliteStore({ run: counted(run), all: counted(all) }).open("a");
  const rows = Array.from({ length: 50_000 }, (_, id) => ["rows parts", String(id + 1e6), { id, name: `Part ${id}` }]);
  await shelf.save(0, rows);
  assert.deepEqual((await shelf.load()).changes, rows);
  assert.ok(statements < 250, `${statements} statements`);
  await shelf.save(
    1,
    rows.slice(1).map(([table, key]) => [table, key, undefined]),
  );
  assert.deepEqual((await shelf.load()).changes, [rows[0]]);
});

test("a cached file is read only when it is wanted", async () => {
  const { run, all } = syncDriver(newPath());
  const read = [];
  const shelf = await sqliteStore({ run, all: (...query) => (read.push(all(...query)), read.at(-1)) }).open("a");
  const saved = [["blobs", "1", new Blob([BYTES])]];
  await shelf.save(0, saved);
  const [[, , loaded]] = (await shelf.load()).changes;
  assert.ok(JSON.stringify(read).length < 1000);
  for (const reader of [loaded, saved[0][2]]) assert.deepEqual(await bytesOf(await reader()), BYTES);
  await shelf.save(1, [["blobs", "1", undefined]]);
  assert.equal(await loaded(), undefined);
});

test("a driver that is none, and a file that is no database, are named", async () => {
  assert.throws(() => sqliteStore({}), { code: "invalid", message: /run\(sql, params\)/ });
  const store = sqliteStore(syncDriver("package.json"));
  await assert.rejects(connect({ ...OPTIONS, store }), { code: "store_failed", message: /not a database/ });
});

test("a restart shows the rows, the edits and the files offline, and forgetting leaves none", async (t) => {
  const [path, project] = [newPath(), await newProject()];
  const first = await open(t, sqliteStore(syncDriver(path)));
  const tasks = first.collection("tasks");
  const { id } = await tasks.create({ project, title: "Sent", attachment: new File([BYTES], "a.jpg") });
  await first.settled();
  await tasks.file(id, "attachment");
  await first.close();

  const second = await open(t, sqliteStore(syncDriver(path)), { fetch: offline });
  assert.deepEqual(await bytesOf(await second.collection("tasks").file(id, "attachment")), BYTES);
  await second.collection("tasks").update(id, { title: "A secret" });
  assert.ok(readFileSync(path).includes("A secret"));
  await second.close({ forget: true });
  assert.ok(!readFileSync(path).includes("A secret"));
});

test("clients that share a store see each other's edits offline", async (t) => {
  const [store, project] = [sqliteStore(asyncDriver(newPath())), await newProject()];
  await (await open(t, store)).close();
  const [one, other] = [await open(t, store, { fetch: offline }), await open(t, store, { fetch: offline })];
  const { id } = await one.collection("tasks").create({ project, title: "Shared" });
  await until(() => other.collection("tasks").get(id));
});

test("every edit that had resolved before a SIGKILL reaches the server once, with its file", async (t) => {
  const [path, project] = [newPath(), await newProject()];
  const runs = [
    await edit(t, [path, project, "a", Infinity], 1),
    await edit(t, [path, project, "b", Infinity, "dies when answered"]),
    await edit(t, [path, project, "c", Infinity], 6),
  ];
  for (const { end } of runs) assert.equal(end, "SIGKILL");
  const resolved = runs.flatMap(({ titles }) => titles);
  const db = await open(t, sqliteStore(syncDriver(path)));
  await db.settled();
  assert.deepEqual(db.outbox.list(), []);
  await assertArrivedOnce(project, resolved);
});

test("two programs on one file lose no edit, and send none twice", async (t) => {
  const [path, project] = [newPath(), await newProject()];
  const runs = await Promise.all(["a", "b"].map((name) => edit(t, [path, project, name, 8])));
  assert.deepEqual(
    runs.map(({ titles, end }) => [titles.length, end]),
    Array(2).fill([8, 0]),
  );
  await assertArrivedOnce(
    project,
    runs.flatMap(({ titles }) => titles),
  );
});
