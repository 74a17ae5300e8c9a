// Two kinto.js devices of one user, against the server at the URL given. Exits with an error if they diverge.
import assert from "node:assert/strict";
import { createRequire } from "node:module";
import "fake-indexeddb/auto";

const require = createRequire(import.meta.url);
const { default: Kinto } = require("kinto");
const remote = process.argv[2];
const headers = { Authorization: `Basic ${btoa("demo2:fieldspace")}` };
const { SERVER_WINS, CLIENT_WINS, MANUAL } = Kinto.syncStrategy;

const [phone, laptop] = ["phone", "laptop"].map((dbName) =>
  new Kinto({ remote, headers, bucket: "default", adapterOptions: { dbName } }).collection("articles"),
);

async function sync(device, strategy = MANUAL) {
  const result = await device.sync({ strategy });
  assert.deepEqual(result.errors, []);
  return result;
}

async function edit(device, id, changes) {
  await device.update({ ...(await device.get(id)).data, ...changes });
}

async function converge(count) {
  for (const device of [phone, laptop, phone]) assert.ok((await sync(device)).ok);
  const byId = (records) => Object.fromEntries(records.map(({ _status, ...record }) => [record.id, record]));
  const stored = await phone.api.bucket("default").collection("articles").listRecords({ pages: Infinity, headers });
  assert.equal(stored.data.length, count);
  for (const device of [phone, laptop]) {
    // When a deletion wins a conflict, kinto.js keeps the tombstone as if it were a record, with any server.
    const held = (await device.list()).data.filter((record) => !record.deleted);
    assert.deepEqual(byId(held), byId(stored.data));
  }
  return byId(stored.data);
}

// More records than a page or a batch holds, made offline on both devices.
const ids = [];
for (let n = 0; n < 130; n++) ids.push((await (n < 120 ? phone : laptop).create({ title: `Article ${n}`, rating: 1 })).data.id);
await converge(130);

await edit(phone, ids[0], { rating: null, extra: { tags: ["é"] } });
await laptop.delete(ids[1]);
await phone.delete(ids[2]);
await laptop.delete(ids[2]);
assert.equal((await converge(128))[ids[0]].rating, null);

for (const [id, strategy, winner] of [[ids[3], SERVER_WINS, "phone"], [ids[4], CLIENT_WINS, "laptop"], [ids[5], MANUAL, "both"]]) {
  await edit(phone, id, { title: "phone" });
  await edit(laptop, id, { title: "laptop" });
  await sync(phone);
  const { conflicts } = await sync(laptop, strategy);
  assert.equal(conflicts.length, strategy === MANUAL ? 1 : 0);
  for (const conflict of conflicts) await laptop.resolve(conflict, { ...conflict.local, title: "both" });
  assert.equal((await converge(128))[id].title, winner);
}

// An edit against a deletion.
for (const [id, strategy, count] of [[ids[6], SERVER_WINS, 127], [ids[7], CLIENT_WINS, 127]]) {
  await phone.delete(id);
  await edit(laptop, id, { title: "kept" });
  await sync(phone);
  await sync(laptop, strategy);
  assert.equal((await converge(count))[id]?.title, strategy === CLIENT_WINS ? "kept" : undefined);
}

// Someone else's writes must not look like a flushed server.
const others = { Authorization: `Basic ${btoa("demo:fieldspace")}` };
await phone.api.bucket("default").collection("articles").createRecord({ title: "Not theirs" }, { headers: others });
await converge(127);
console.log("converged");
