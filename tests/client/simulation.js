// Three devices edit, call actions, upload and open files, and follow and release filters, all at random.
// They meet lost requests, lost replies, crashes, strangers' answers, ended logins, closed stores,
// deploys and trouble on the server.
// The seed chooses the edits and the faults. How they interleave is left to the machine.

import assert from "node:assert/strict";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";

import { FieldSpaceError, connect, memoryStore } from "django-fieldspace";

import { API, BOARD, Network, byId, call, login, states, until } from "./support.js";
import { Wishes } from "./wishes.js";

const COLLECTIONS = [...BOARD, "videos"];
const WHOLE = Object.fromEntries(COLLECTIONS.map((name) => [name, {}]));
const PARTIAL = {
  ...WHOLE,
  tasks: { params: { status: "todo" } },
  comments: { onDemand: true },
  labels: { background: true },
};
const STEPS = 16;
const seed = Number(process.argv[2]);
const tally = { lostRequests: 0, lostReplies: 0, replays: 0, crashes: 0, resets: 0 };
Object.assign(tally, { redirects: 0, foreignPages: 0, expiredLogins: 0, closedStores: 0, failures: 0, refusals: 0 });
Object.assign(tally, { follows: 0, releases: 0, calls: 0, uploads: 0, downloads: 0 });
/** What can befall a device, until its network is mended. */
const TROUBLES = ["redirect", "foreignPage", "expiredLogin", "closedStore"];
/** The share of requests that reach the servers on which videos' title is name, and category is gone. */
let deployed = 0;
const NEW_APP = {
  version: 2,
  migrate: { 2: (name, { title, category, ...rest }) => ({ ...rest, [name === "videos" ? "name" : "title"]: title }) },
};
/** Every value that an edit has written. No two are alike. Each maps to the value that it replaced, or null. */
const written = new Map();
/** The values of edits that a closed store did not accept. */
const unaccepted = new Set();
const deletions = [];
const rejections = [];
const orphans = [];
/** The task that each file was given to, by the file's value. */
const attached = new Map();
/**
 * The tasks that take comments, and whose own fields nobody edits. A comment restamps its task, and someone else's edit
 * in the moment before that passes for a part of it, as the manual says.
 */
const discussed = new Set();

/** A linear congruential generator. */
function dice(stream) {
  let state = Math.imul(seed * 100 + stream, 2654435761);
  return () => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return state / 2 ** 32;
  };
}
const random = dice(0);
const choose = (items) => items[Math.floor(random() * items.length)];

const answers = createInterface({ input: process.stdin })[Symbol.asyncIterator]();
async function server(command) {
  console.log(command);
  return JSON.parse((await answers.next()).value);
}

class Device {
  network = new Network();
  memory = memoryStore();
  lossRate = 0;
  trouble = "";
  tabs = [];
  wishes = new Wishes();

  constructor(number, user, tabCount, options) {
    Object.assign(this, { user, tabCount, options, random: dice(number) });
    this.network.intercept = (request, send) => this.#carry(request, send);
  }

  async #carry({ path, url, headers, asked }, send) {
    if (this.random() < deployed) headers.set("Deploy", "retiring");
    if (this.trouble === "foreignPage") {
      tally.foreignPages += 1;
      if (path.includes("/files/"))
        return new Response("<p>Log in to the wifi", { headers: { "Content-Type": "text/html" } });
      return Response.json({ error: { code: "404", message: "No such deployment." } }, { status: 404 });
    }
    if (this.trouble === "redirect") url.pathname = `/301${url.pathname}`;
    if (this.trouble === "expiredLogin") headers.set("Authorization", "Bearer expired");
    const limit = this.lossRate ? 10 : 1000;
    if (path === "sync" && asked) asked.limit = limit;
    if (path === "sync" && !asked) url.searchParams.set("limit", limit);
    const luck = this.random();
    if (luck < this.lossRate / 2) {
      tally.lostRequests += 1;
      throw new TypeError("The request was lost.");
    }
    const response = await send();
    if (response.headers.has("Idempotent-Replayed")) tally.replays += 1;
    if (response.redirected) tally.redirects += 1;
    if (response.status === 401) tally.expiredLogins += 1;
    if (response.status === 500) tally.failures += 1;
    if (response.ok && path.includes("/files/")) tally.downloads += 1;
    if (luck < this.lossRate) {
      tally.lostReplies += 1;
      throw new TypeError("The reply was lost.");
    }
    if (path === "sync" && (asked?.cursor || url.searchParams.has("cursor")) && response.ok) {
      const { data } = await response.clone().json();
      if (data.videos?.reset && this.tabs.length) tally.resets += 1;
    }
    return response;
  }

  async start() {
    if (this.trouble === "closedStore") this.trouble = "";
    const power = { isOn: true };
    const open = async (name) => {
      const shelf = await this.memory.open(name);
      const save = async (...change) => {
        await sleep(0);
        if (!power.isOn) throw new Error("The power is off.");
        if (this.trouble !== "closedStore") return shelf.save(...change);
        tally.closedStores += 1;
        throw new DOMException("The database connection is closing.", "InvalidStateError");
      };
      return { ...shelf, save };
    };
    const options = { url: API, headers: login(this.user), fetch: this.network.fetch };
    const tabs = [];
    while (tabs.length < this.tabCount) {
      const db = await connect({ ...options, store: { open }, pollSeconds: 0.2, ...this.options });
      db.on("rejected", (rejection) => rejections.push(rejection));
      db.on("refused", () => (tally.refusals += 1));
      db.titleOfVideo = this.options.version ? "name" : "title";
      db.collection("comments").subscribe(() => findOrphans(db, this.user));
      db.collection("tasks").subscribe(() => findOrphans(db, this.user));
      tabs.push(db);
    }
    Object.assign(this, { power, tabs });
    this.wishes.restart(tabs[0]);
  }

  /** Whatever it was doing, nothing more reaches the store. */
  async crash() {
    tally.crashes += 1;
    this.power.isOn = false;
    await this.close();
    await this.start();
  }

  /** Make an edit in one of its tabs. One that the store refuses was never accepted, and must not be applied. */
  async edit(make, db = choose(this.tabs)) {
    const [values, deleted] = [written.size, deletions.length];
    try {
      await make(db);
      for (const deletion of deletions.slice(deleted)) deletion.device = this;
    } catch (error) {
      assert.equal(error.code, "store_failed", error);
      for (const value of [...written.keys()].slice(values)) unaccepted.add(value);
      deletions.length = deleted;
    }
  }

  followOrRelease(filter) {
    const verb = this.wishes.has(filter) ? "release" : "follow";
    tally[`${verb}s`] += 1;
    this.wishes[verb](choose(this.tabs), filter);
  }

  /** What the server lists for its subscriptions to a collection, all together. */
  async union(name) {
    const { params = {}, onDemand } = this.options.collections[name];
    const followed = this.wishes.filters.filter((filter) => filter.name === name).map((filter) => filter.params);
    const headers = deployed ? { Deploy: "retiring" } : {};
    const list = (asked) =>
      call(this.user, "GET", `${name}?_limit=1000&${new URLSearchParams(asked)}`, undefined, headers);
    const lists = await Promise.all((onDemand ? followed : [params, ...followed]).map(list));
    return byId(lists.flat());
  }

  mend() {
    this.trouble = "";
    this.network.mend();
  }

  close() {
    return Promise.all(this.tabs.map((db) => db.close()));
  }

  async settled() {
    await Promise.all(this.tabs.map((db) => db.settled()));
    await until(() => this.tabs.every((db) => !db.status.progress)); // For what loads in the background.
    this.wishes.confirm();
  }
}

/** The guest makes no edits, so all that it shows is a checkpoint. */
function findOrphans(db, user) {
  if (user !== "guest") return;
  const comments = db.collection("comments").all();
  orphans.push(...comments.filter(({ task }) => !db.collection("tasks").get(task)));
}

function fresh(replaced = null) {
  const value = 1000 + written.size;
  written.set(value, replaced === null ? null : Number(replaced));
  return value;
}

/** One of a few records, so that edits meet. */
function chooseToEdit(db, name) {
  const rows = ours(db, name).filter(({ id }) => !discussed.has(id));
  return choose(rows.slice(0, 4));
}

function change(db, name, field) {
  const row = chooseToEdit(db, name);
  if (!row || !(field in row)) return undefined;
  const value = fresh(row[field]);
  return db.collection(name).update(row.id, { [field]: field === "order" ? value : String(value) });
}

function remove(db, name) {
  const row = choose(ours(db, name));
  if (!row) return undefined;
  deletions.push({ name, row });
  return db.collection(name).delete(row.id);
}

/** Call the action, which moves a task into some subscriptions and out of others. */
function moveAlong(db, task = choose(ours(db, "tasks"))) {
  if (!task) return undefined;
  tally.calls += 1;
  const status = choose(["todo", "todo", "doing", "done"]);
  const body = { ticket: fresh(), status, answer: choose(["record", "data", "nothing"]) };
  return db.collection("tasks").call(task.id, "move_along", body, choose([{}, { optimistic: { status } }]));
}

/** A file is named after its value, which also gives its text. */
const textOf = (value) => `The file ${value}\r\n`.repeat(50);
const fileOf = (value) => new File([textOf(value)], `${value}.txt`, { type: "text/plain" });

/** The value in a field, a file or a file's name. Null for none. */
function valueIn(held) {
  if (held === null || held === undefined || held === "") return null;
  const text = String(held.name ?? held);
  return Number(/(?:^|\/)(\d+)(_\w+)?\.txt$/.exec(text)?.[1] ?? text);
}

function attach(db, task = chooseToEdit(db, "tasks")) {
  if (!task) return undefined;
  tally.uploads += 1;
  const value = fresh(valueIn(task.attachment));
  attached.set(value, task.id);
  return db.collection("tasks").update(task.id, { attachment: fileOf(value) });
}

function newTaskWithFile(db) {
  tally.uploads += 1;
  const value = fresh();
  const id = crypto.randomUUID();
  attached.set(value, id);
  return db
    .collection("tasks")
    .create({ id, project, title: String(fresh()), order: fresh(), attachment: fileOf(value) });
}

const withFiles = (db) => ours(db, "tasks").filter(({ attachment }) => attachment);
const read = async (db, task) => (await db.collection("tasks").file(task.id, "attachment")).text();

/** It may fail, and the task may have a newer file by now. But one that is still queued always opens. */
async function openSomeFile(db) {
  const task = choose(withFiles(db));
  if (!task) return;
  const isQueued = typeof task.attachment !== "string";
  const text = await read(db, task).catch((error) => assert.ok(error instanceof FieldSpaceError && !isQueued, error));
  if (text === undefined) return;
  const value = isQueued ? valueIn(task.attachment) : Number(/\d+/.exec(text));
  assert.deepEqual([text, attached.get(value)], [textOf(value), task.id]);
}

function ours(db, name) {
  const isOurs = (row) => written.has(Number(row.title ?? row.name ?? row.text));
  return db.collection(name).all().filter(isOurs);
}

const [{ id: project }] = await call("demo", "GET", "projects?name=Website");
const newTask = (db) => db.collection("tasks").create({ project, title: String(fresh()), order: fresh() });
const newComment = (db, task) => {
  if (task) discussed.add(task.id);
  return task && db.collection("comments").create({ task: task.id, text: String(fresh()) });
};
const newVideo = (db) => {
  const ofOldApp = db.titleOfVideo === "title" ? { category: "news" } : {};
  return db.collection("videos").create({ [db.titleOfVideo]: String(fresh()), ...ofOldApp });
};
const renameVideo = (db) => change(db, "videos", db.titleOfVideo);
const EDITS = [
  newTask,
  newVideo,
  (db) => newComment(db, choose(ours(db, "tasks").filter(({ id }) => discussed.has(id)))),
  (db) => change(db, "tasks", "title"),
  (db) => change(db, "tasks", "title"),
  (db) => change(db, "tasks", "order"),
  renameVideo,
  (db) => change(db, "comments", "text"),
  (db) => remove(db, choose(["tasks", "comments", "videos"])),
  (db) =>
    db.transaction((tx) => {
      change(tx, "tasks", "order");
      newComment(tx, newTask(tx));
      change(tx, "tasks", "title");
    }),
  moveAlong,
  moveAlong,
  attach,
  newTaskWithFile,
  (db) =>
    db.transaction((tx) => {
      attach(tx);
      const task = newTaskWithFile(tx);
      newComment(tx, task);
      moveAlong(tx, task);
    }),
];
const DONE = { name: "tasks", params: { status: "done" } };
const OF_PROJECT = { name: "tasks", params: { project } };
const DISCUSSION = { name: "comments", params: { task__project: project } };
/** They overlap each other, and what the devices always keep. Edits move rows in and out. */
const FILTERS = [
  DONE,
  OF_PROJECT,
  DISCUSSION,
  { name: "tasks", params: { in_status: "todo,doing" } },
  { name: "tasks", params: { min_order: 1100 } },
  { name: "comments", params: { author_name: "demo" } },
];

const phone = new Device(1, "demo", 1, { user: "demo", collections: WHOLE });
const laptop = new Device(2, "demo", 2, { user: "demo", collections: PARTIAL });
const tablet = new Device(3, "demo2", 1, { user: "demo2", collections: PARTIAL, stream: false });
const devices = [phone, laptop, tablet];
const guest = new Device(4, "guest", 1, { collections: WHOLE });
const everyone = [...devices, guest];

async function muddle(among = devices) {
  for (const device of everyone) device.lossRate = 0.2;
  for (let step = 0; step < STEPS; step += 1) {
    const device = choose(among);
    const luck = random();
    if (luck < 0.05) device.network.cut();
    else if (luck < 0.12) device.trouble = choose(TROUBLES);
    else if (luck < 0.27) device.mend();
    else if (luck < 0.33) await device.crash();
    else await device.edit(choose(EDITS));
    if (random() < 0.3) choose(among).followOrRelease(choose(FILTERS));
    if (random() < 0.3) openSomeFile(choose(choose(everyone).tabs)); // A failed assertion ends the process.
    await sleep(random() * 60);
  }
}

function mend(among) {
  for (const device of among) {
    device.lossRate = 0;
    device.mend();
  }
}

async function calm(among = everyone) {
  mend(among);
  await Promise.all(among.map((device) => device.settled()));
}

/** The server applies an edit, and the device goes offline before the answer comes. */
async function applyUnanswered({ network, tabs }, edit) {
  const usual = network.intercept;
  network.intercept = async ({ isWrite }, send) => {
    const response = await send();
    if (!isWrite) return response;
    network.cut();
    network.intercept = usual;
    throw new TypeError("The reply was lost.");
  };
  await edit(tabs[0]);
  await until(() => network.intercept === usual);
}

async function assertConverged() {
  await calm(); // Every outbox is now empty,
  await calm(); // and now each device has pulled the others' last edits.
  for (const device of everyone) {
    await assertHasItsUnion(device);
    await assertFilesOpen(choose(device.tabs), 2);
  }
}

async function assertHasItsUnion(device) {
  for (const name of COLLECTIONS) {
    const expected = await device.union(name);
    for (const db of device.tabs) {
      const shown = byId(db.collection(name).all());
      const about = `${name} of ${device.user}, who follows ${JSON.stringify(device.wishes.filters)}`;
      assert.deepEqual([...shown.keys()].sort(), [...expected.keys()].sort(), about);
      for (const [id, row] of shown) assert.deepEqual(row, expected.get(id));
    }
  }
}

async function assertFilesOpen(db, most = Infinity) {
  for (const task of withFiles(db).slice(0, most)) assert.equal(await read(db, task), textOf(valueIn(task.attachment)));
}

/** The files in the server's storage that no task ever had. */
async function strayFiles() {
  const applied = new Set((await server("audit")).map(([, became]) => became?.split("/").pop()));
  return (await server("files")).filter((name) => !applied.has(name)).sort();
}

async function assertAppliedOnceOrListed() {
  const listed = devices.flatMap(({ tabs }) => tabs[0].outbox.list());
  const announced = new Set(rejections.map(({ id }) => id));
  for (const { id, state } of listed) assert.ok(state !== "rejected" || announced.has(id), `The rejection of ${id}`);
  const refused = listed.flatMap(({ writes }) => writes);
  const values = refused.flatMap(({ data }) =>
    [data.title, data.name, data.order, data.text, data.ticket, data.attachment].map(valueIn),
  );
  const rejected = new Set([...values.filter((value) => written.has(value)), ...unaccepted]);
  const audit = (await server("audit")).map((row) => row.map(valueIn));
  for (const [value, replaced] of written) {
    // It must replace what its author saw, or what was beneath that if it was rejected: never someone else's edit.
    let base = replaced;
    while (rejected.has(base)) base = written.get(base);
    const found = audit.filter(([, became]) => became === value);
    assert.deepEqual(found, rejected.has(value) ? [] : [[base, value]], `The edit that wrote ${value}`);
  }
  return rejected.size;
}

function assertDeletedOrListed() {
  const refused = devices.flatMap(({ tabs }) => tabs[0].outbox.list()).flatMap(({ writes }) => writes);
  for (const { name, row } of deletions) {
    const isRejected = refused.some(({ action, collection, id }) => {
      return action === "delete" && collection === name && (id === row.id || aliasOf(name, row.id) === id);
    });
    if (!isRejected) assert.equal(aliasOf(name, row.id), undefined, `The deletion of ${row.id}`);
  }
}

/** The id that a record has now, if it is still there. */
function aliasOf(name, id) {
  return devices.map(({ tabs }) => tabs[0].collection(name).get(id)?.id).find(Boolean);
}

await Promise.all(everyone.map((device) => device.start()));
for (const edit of [newTask, newTask, newTask, newVideo]) await edit(phone.tabs[0]);
await newComment(phone.tabs[0], await newTask(phone.tabs[0]));
await assertConverged();

await muddle();
await calm([phone]);
await applyUnanswered(phone, newVideo);
await phone.crash();
await assertConverged();

// An action and a transaction with a file are applied, and their answers lost.
const moved = await newTask(phone.tabs[0]);
await calm([phone]);
await applyUnanswered(phone, (db) => moveAlong(db, moved));
await phone.crash();
await calm([phone]);
await applyUnanswered(phone, (db) => db.transaction((tx) => newComment(tx, newTaskWithFile(tx))));
await phone.crash();
const finished = await newTaskWithFile(phone.tabs[0]);
await phone.tabs[0].collection("tasks").update(finished.id, { status: "done" });

// Offline and across restarts, the laptop keeps what it follows and has opened, and drops what it releases.
for (const filter of laptop.wishes.filters) laptop.followOrRelease(filter);
for (const filter of [DONE, OF_PROJECT, DISCUSSION]) laptop.followOrRelease(filter);
await assertConverged();
await assertFilesOpen(laptop.tabs[0]);
laptop.network.cut();
await laptop.crash();
await laptop.wishes.follow(laptop.tabs[1], DONE).ready;
await assertHasItsUnion(laptop);
for (const filter of [OF_PROJECT, DISCUSSION]) laptop.followOrRelease(filter);
await until(() => laptop.tabs.every((db) => !db.collection("comments").all().length));
await laptop.crash();
await assertHasItsUnion(laptop);
assert.ok(withFiles(laptop.tabs[1]).some(({ id }) => id === finished.id));
await assertFilesOpen(laptop.tabs[1]);

await muddle();
for (const device of devices) await device.edit(newVideo);
await server("kill");
await muddle();
await server("start");
await assertConverged();
const leftByTheKill = await strayFiles();

// The tablet misses a deletion whose tombstone is then purged, and has edits to keep through the reset.
const doomed = await newVideo(phone.tabs[0]);
await assertConverged();
tablet.network.cut();
await newTask(tablet.tabs[0]);
await phone.tabs[0].collection("videos").delete(doomed.id);
await muddle([phone, laptop]);
await calm([phone]);
await server("purge");
await muddle();
await assertConverged();

// An edit that was applied is not reported as rejected, although its repeat is refused.
await applyUnanswered(tablet, newVideo);
await server("demote");
await calm([tablet]);
await server("promote");

await muddle();
await calm([tablet]);
await applyUnanswered(tablet, newTask);
await server("expel");
const deletedBefore = deletions.length;
await muddle();
await assertConverged();
assert.deepEqual(ours(tablet.tabs[0], "tasks"), []);
// What the tablet can no longer see is gone for it, so deleting that succeeds and changes nothing.
const whileExpelled = deletions.splice(deletedBefore);
deletions.push(...whileExpelled.filter(({ name, device }) => device !== tablet || name === "videos"));
await Promise.all([server("readmit"), muddle()]);
await assertConverged();

// Each trouble meets an edit that was applied and not answered, and others that wait behind it.
for (const trouble of TROUBLES) {
  await applyUnanswered(phone, newTask);
  await phone.edit(newVideo);
  const before = tally[`${trouble}s`];
  phone.trouble = trouble;
  phone.network.mend();
  await phone.edit(newTask);
  await until(() => tally[`${trouble}s`] > before + 1);
  await phone.crash();
  await calm([phone]);
}

// The tablet may not list videos for a while. It has an edit to one, and its other collections go on.
tablet.network.cut();
await tablet.edit(renameVideo);
tablet.network.headers.Barred = "videos";
await muddle();
const meanwhile = await call("demo", "POST", "tasks", { project, title: "Meanwhile" });
await calm([tablet]);
assert.deepEqual(
  [tablet.tabs[0].collection("videos").all(), tablet.tabs[0].collection("tasks").get(meanwhile.id)],
  [[], meanwhile],
);
delete tablet.network.headers.Barred;
await assertConverged();

// A deploy goes through old and new servers side by side. Then the laptop gets the new app.
for (const device of devices) await device.edit(newVideo);
await assertConverged();
await applyUnanswered(laptop, newVideo);
for (const edit of [renameVideo, newVideo]) await laptop.edit(edit);
deployed = 0.5;
await muddle([phone, tablet]);
deployed = 1;
Object.assign(laptop.options, NEW_APP);
await laptop.crash();
await muddle();
await assertConverged();

// An edit always gets a 500. It is held with its comment, and all else goes on.
const poisoned = await phone.tabs[0].collection("tasks").create({ project, title: "poison", order: fresh() });
const comment = await newComment(phone.tabs[0], poisoned);
await muddle();
await calm([laptop, tablet]);
mend([phone]);
const isAside = ({ state, writes }) => state === "rejected" || [poisoned.id, comment.id].includes(writes[0].id);
await until(() => phone.tabs[0].outbox.list().every(isAside) && states(phone.tabs[0]).includes("held"));
await assertAppliedOnceOrListed();
const held = phone.tabs[0].outbox.list().find(({ state }) => state === "held");
await phone.tabs[0].outbox.retry(held.id, ({ data }) => ({ ...data, title: "Cured" }));
await assertConverged();

const rejected = await assertAppliedOnceOrListed();
assertDeletedOrListed();
for (const { tabs } of everyone) await assertFilesOpen(tabs[0]);
assert.deepEqual(await strayFiles(), leftByTheKill);
assert.deepEqual(orphans, []);
assert.ok(rejected > 0 && written.size - rejected > 30, `${rejected} of ${written.size} values were rejected.`);
// The reasons are a conflict, a record or parent that is gone, someone else's comment, and a collection that is barred: never the network.
const REASONS =
  /^Someone else changed|^There is no |does not exist|^Only its author|^It needs a record|^You do not have permission/;
for (const { error } of rejections) assert.match(error.message, REASONS);
assert.ok(Object.values(tally).every(Boolean), JSON.stringify(tally));
await Promise.all(everyone.map((device) => device.close()));
process.stdin.destroy();
console.error(
  `Converged: ${JSON.stringify({ values: written.size, rejected, deletions: deletions.length, ...tally })}`,
);
