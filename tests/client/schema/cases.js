// The client with the schema of urls.py, against that API.

import assert from "node:assert/strict";
import { test } from "node:test";

import { connect } from "django-fieldspace";

import { API, call, open as openClient } from "../support.js";
import { schema } from "./schema.js";

function open(t, options) {
  return openClient(t, { schema, collections: ["folders", "items"], stream: false, ...options });
}

async function pick(promise, ...names) {
  const row = await promise;
  return Object.fromEntries(names.map((name) => [name, row[name]]));
}

/** A copy of the schema in which `change` has edited the items. */
function stale(change) {
  const copy = structuredClone(schema);
  change(copy.collections.items);
  return copy;
}

test("a new record has the defaults that the server then gives it, and they are not sent", async (t) => {
  const { db, items, network } = await open(t);
  network.cut();
  const item = await items.create({ name: "Pen" });
  assert.equal(item.price, "1.50");
  assert.equal(item.nick, process.env.AWKWARD);
  assert.ok(Object.isFrozen(item.tags) && !("seen" in item));
  assert.equal(
    items.get(item.id),
    items.snapshot().find(({ id }) => id === item.id),
  );
  await items.update(item.id, { ...item, name: "Ink" }, { base: item });
  assert.deepEqual(
    db.outbox.list().map(({ writes }) => writes[0].data),
    [{ name: "Pen" }, { name: "Ink" }],
  );
  network.mend();
  await db.settled();
  const stored = items.get(item.id);
  assert.deepEqual(stored, { ...stored, ...item, id: stored.id, name: "Ink" });
  // The row from before the server answered is still one's own, although it has read-only values.
  await items.update(item.id, { ...item, name: "Nib" }, { base: item });
  await db.settled();
  assert.deepEqual(db.outbox.list(), []);
});

test("a relation is a string like the id that it names, and a number for the server", async (t) => {
  const { db, folders, items, network } = await open(t);
  const folder = await folders.create({ name: "Desk" });
  const made = await items.create({ name: "Pen", folder: folder.id });
  await db.settled();
  const { id } = folders.get(folder.id);
  const item = items.get(made.id);
  assert.match(id, /^\d+$/);
  assert.deepEqual([item.folder, item.folder_id, item.place.id], [id, id, id]);

  await items.update(item.id, { ...item });
  assert.deepEqual(db.outbox.list(), []);
  const child = await folders.create({ parent: Number(id) });
  assert.equal(child.parent, id);
  assert.equal(db.outbox.list()[0].writes[0].data.parent, id);
  await db.settled();
  assert.equal(JSON.parse(network.writes.at(-1).body).requests[0].body.data.parent, Number(id));

  const to = folders.get(child.id).id;
  assert.equal((await items.call(item.id, "move", { to }, { optimistic: { folder: to } })).folder, to);
  await db.settled();
  assert.equal(items.get(item.id).place.parent, id);
});

test("a plain mistake throws at once, and queues nothing", async (t) => {
  const { db, items } = await open(t);
  const { id } = await items.create({ name: " 😀😀😀😀😀 " });
  await db.settled();
  const mistakes = [
    [() => items.create({}), /name in items needs a value/],
    [() => items.create({ name: "Pen", yaer: 1 }), /yaer in items is not a field.*year/],
    [() => items.create({ name: "Pen", age: 9 }), /age in items is read-only/],
    [() => items.create("Pen"), /as an object/],
    [() => items.update(id, { constructor: 1 }), /constructor in items is not a field/],
    [() => items.update(id, { ...items.get(id), age: 9 }), /age in items is read-only/],
    [() => items.update(id, { name: " " }), /cannot be blank/],
    [() => items.update(id, { name: null }), /cannot be null/],
    [() => items.update(id, { name: "P" }), /at least 2/],
    [() => items.update(id, { name: "Pencil" }), /at most 5 characters, and has 6/],
    [() => items.update(id, { nick: "fancy" }), /one of .*"plain".*unlike "fancy"/s],
    [() => items.call(id, "move", {}, { optimistic: { yaer: 1 } }), /yaer in items is not a field/],
    [() => db.collection("specimens").create({}), /specimens is read-only/],
    [() => db.collection("sheets").delete("1"), /sheets has no delete/],
    [() => db.collection("folders/7/inside").create({ nmae: "" }), /nmae in folders\/7\/inside/],
    [() => db.transaction((tx) => [{ name: "Pen" }, {}].map(tx.collection("items").create)), /needs a value/],
    [() => connect({ url: API, collections: ["items"], schema: { schema } }), /fieldspace schema/],
  ];
  for (const [mistake, message] of mistakes)
    await assert.rejects(mistake, { name: "FieldSpaceError", code: "invalid", message });
  assert.deepEqual(db.outbox.list(), []);
});

test("an earlier copy of a row can be saved or made anew, with its read-only values", async (t) => {
  const { db, items } = await open(t);
  const { id } = await items.create({ name: "Pen" });
  await db.settled();
  const earlier = items.get(id);
  await items.update(id, { name: "Ink" });
  await db.settled();
  await items.update(id, { ...earlier, year: 1 });
  const copy = await items.create({ ...earlier, id: undefined });
  await db.settled();
  assert.deepEqual(db.outbox.list(), []);
  assert.deepEqual(await pick(items.get(id), "year", "initials"), { year: 1, initials: ["P"] });
  assert.equal(items.get(copy.id).name, "Pen");
});

test("a form that is saved twice on one base has no conflict, and another's change has", async (t) => {
  const [a, b, c] = await Promise.all([1, 2, 3].map(() => call("demo", "POST", "folders", {})));
  const made = await call("demo", "POST", "items", { name: "Pen", folder: a.id });
  const conflicts = [];
  const onConflict = (conflict) => conflicts.push(conflict) && conflict.base;
  const { db, items } = await open(t, { onConflict });
  const base = items.get(made.id);
  for (const { id } of [b, c]) {
    await items.update(made.id, { folder: id }, { base });
    await db.settled();
  }
  assert.deepEqual(conflicts, []);

  const opened = items.get(made.id);
  await call("demo", "PATCH", `items/${made.id}`, { folder: a.id });
  await items.update(made.id, { folder: b.id }, { base: opened });
  await db.settled();
  assert.deepEqual(await pick(conflicts[0], "base", "mine", "theirs"), { base: c.id, mine: b.id, theirs: a.id });
  assert.equal(items.get(made.id).folder, c.id);
});

test("the server has the last word over a stale schema", async (t) => {
  const older = stale((items) => {
    for (const table of [items.fields, items.create, items.update]) delete table.price;
    delete items.update.name.maxLength;
  });
  const { db, items, rejections } = await open(t, { schema: older });
  const { id } = await items.create({ name: "Pen" });
  await db.settled();
  assert.equal(items.get(id).price, "1.50");
  await items.update(id, { ...items.get(id), price: "2.00" });
  await items.update(id, { name: "Pencil" });
  await items.update(id, { year: 13 });
  await db.settled();
  assert.deepEqual(
    rejections.map(({ error }) => error.status),
    [400, 400],
  );

  await assert.rejects(
    db.outbox.retry(rejections[1].id, () => ({ yaer: 14 })),
    /yaer in items is not a field/,
  );
  await db.outbox.retry(rejections[1].id, () => ({ year: 14 }));
  await db.settled();
  assert.deepEqual(await pick(items.get(id), "name", "price", "year"), { name: "Pen", price: "2.00", year: 14 });
});

test("each collection of the schema can be followed, also below a parameter", async (t) => {
  const { db } = await open(t, { collections: ["items"] });
  const top = await call("demo", "POST", "folders", {});
  const inner = await call("demo", "POST", "folders", { parent: top.id });
  const name = `folders/${top.id}/inside`;
  await db.follow(name, { parent: top.id }).ready;
  assert.deepEqual(db.collection(name).all(), [{ ...inner, parent: top.id }]);

  await db.follow("tags").ready;
  await db.collection("tags").create({ id: "red" });
  const note = await db.collection("notes").create({ tags: ["red"] });
  assert.deepEqual(note.extra, {});
  await db.settled();
  assert.match((await call("demo", "GET", `notes/${note.id}`)).created, /^\d{4}-/);
});
