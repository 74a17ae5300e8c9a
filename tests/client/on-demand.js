// Live queries that load their own rows. test_on_demand.py has the data, and writes the schema.

import assert from "node:assert/strict";
import { test } from "node:test";

import * as tanstack from "@tanstack/db";
import { connect, memoryStore } from "django-fieldspace";
import { fieldspaceCollectionOptions } from "django-fieldspace/tanstack";

import { schema } from "./stock/schema.js";
import { API, Network, call, login, offline, unique, until } from "./support.js";

const { BasicIndex, and, createCollection, createLiveQueryCollection, eq, gt, inArray, not, or } = tanstack;
const FILTERS = { parts: ["id", "name"], orders: ["part", "site"] };

async function start(t, { network = new Network(), filters = FILTERS, ...options } = {}) {
  const collections = { parts: { onDemand: true }, orders: { onDemand: true } };
  const db = await connect({ url: API, schema, collections, headers: login("demo"), fetch: network.fetch, ...options });
  const [parts, orders] = ["parts", "orders"].map((collection) => {
    const adapted = fieldspaceCollectionOptions({ db, collection, filterFields: filters[collection] });
    return createCollection({ ...adapted, autoIndex: "eager", defaultIndexType: BasicIndex });
  });
  const queries = [];
  t.after(async () => {
    await db.close();
    for (const collection of [...queries, parts, orders]) await collection.cleanup();
  });

  async function live(build) {
    // By default, a query that has no subscriber is cleaned up within seconds.
    const query = createLiveQueryCollection({ query: build, gcTime: Infinity });
    queries.push(query);
    await query.preload();
    return query;
  }

  return {
    ...{ db, network, parts, orders, live },
    partsWhere: (where) => live((q) => q.from({ part: parts }).where(({ part }) => where(part))),
    orderedAt: (site) =>
      live((q) =>
        q
          .from({ order: orders })
          .leftJoin({ part: parts }, ({ order, part }) => eq(order.part, part.id))
          .where(({ order }) => eq(order.site, site))
          .select(({ order, part }) => ({ id: order.part, name: part.name })),
      ),
    stored: (name) => db.collection(name).all().length,
  };
}

const ids = (query) => query.toArray.map(({ id }) => Number(id)).sort((left, right) => left - right);
const named = (query) => query.toArray.filter(({ id, name }) => name === `Part ${id}`).length;

/** How many subscriptions each request for changes had. */
function subscriptionCounts(network) {
  const asked = network.requests.map(({ asked }) => asked?.subscriptions).filter(Boolean);
  return asked.map((subscriptions) => Object.keys(subscriptions).length);
}

test("with a schema, whole collections join on an integer key", async (t) => {
  const { orderedAt } = await start(t, { collections: ["parts", "orders"], filters: {} });
  assert.equal(named(await orderedAt("north")), 200);
});

test("a join loads only the rows that it needs, follows the server, and drops them when it ends", async (t) => {
  const { orderedAt, stored } = await start(t);
  const query = await orderedAt("north");
  assert.deepEqual([named(query), stored("orders"), stored("parts")], [200, 200, 200]);
  const order = await call("demo", "POST", "orders", { site: "north", part: 900 });
  await until(() => named(query) === 201);
  await call("demo", "DELETE", `orders/${order.id}`);
  await until(() => query.size === 200);
  await query.cleanup();
  await until(() => stored("orders") + stored("parts") === 0);
});

test("a join with more keys than a filter takes has all its rows", async (t) => {
  const { orderedAt, partsWhere, stored } = await start(t);
  const [large, small] = [await orderedAt("depot"), await partsWhere((part) => eq(part.id, "1"))];
  assert.equal(named(large), 1100);
  let changes = 0;
  small.subscribeChanges((list) => (changes += list.length));
  await large.cleanup();
  await until(() => stored("parts") === 1);
  assert.deepEqual([ids(small), changes], [[1], 0]);
});

test("what is followed has every row of the query", async (t) => {
  const { partsWhere, stored } = await start(t);
  const all = 1200;
  const cases = [
    [(part) => eq("2", part.id), [2], 1],
    [(part) => inArray(part.id, ["1", "3", null]), [1, 3], 2],
    [(part) => inArray(part.id, []), [], 0],
    [(part) => eq(part.id, null), [], 0],
    [(part) => or(eq(part.id, "1"), inArray(part.id, ["2"])), [1, 2], 2],
    [(part) => and(eq(part.name, "Part 2"), inArray(part.id, ["1", "2"])), [2], 2],
    [(part) => and(not(eq(part.id, "1")), inArray(part.name, ["Part 1", "Part 2"])), [2], 2],
    [(part) => or(eq(part.id, "1"), eq(part.name, "Part 2")), [1, 2], all],
    [(part) => gt(part.name, "Part 998"), [999], all],
  ];
  for (const [where, rows, loaded] of cases) {
    const query = await partsWhere(where);
    assert.deepEqual([ids(query), stored("parts")], [rows, loaded], String(where));
    await query.cleanup();
    await until(() => stored("parts") === 0);
  }
});

test("text that means something in a filter is matched as text", async (t) => {
  const { orderedAt, stored } = await start(t);
  const sites = ["null", "a, b", '"quoted"', "[1]", "local-news", "é & 100%"];
  for (const site of sites) await call("demo", "POST", "orders", { site, part: 1 });
  const queries = await Promise.all(sites.map(orderedAt));
  assert.deepEqual([queries.map(named), stored("orders")], [sites.map(() => 1), sites.length]);
});

test("a sorted window is right as rows come and go", async (t) => {
  const { live, orders } = await start(t);
  const query = await live((q) =>
    q
      .from({ order: orders })
      .where(({ order }) => eq(order.site, "south"))
      .orderBy(({ order }) => order.part, "desc")
      .limit(2),
  );
  const shown = () => query.toArray.map(({ part }) => part).join();
  assert.equal(shown(), "203,202");
  const order = await call("demo", "POST", "orders", { site: "south", part: 204 });
  await until(() => shown() === "204,203");
  await call("demo", "DELETE", `orders/${order.id}`);
  await until(() => shown() === "203,202");
});

test("many queries share a few subscriptions, and lose no row while those are merged", async (t) => {
  const { network, parts, partsWhere, stored } = await start(t);
  const types = new Set();
  const byId = (id) => partsWhere((part) => eq(part.id, String(id)));
  const queries = await Promise.all(Array.from({ length: 120 }, (_, index) => byId(index + 1)));
  parts.subscribeChanges((changes) => changes.forEach(({ type }) => types.add(type)));
  for (let id = 121; id <= 140; id += 1) queries.push(await byId(id));
  assert.deepEqual([queries.filter(named).length, stored("parts"), [...types]], [140, 140, ["insert"]]);
  assert.ok(Math.max(...subscriptionCounts(network)) <= 10, String(subscriptionCounts(network)));
});

test("offline, queries show what is stored, and the rest comes later", async (t) => {
  const store = memoryStore();
  const before = await start(t, { store, user: 1 });
  await before.orderedAt("south");
  await before.db.close();

  const { db, network, orderedAt, partsWhere } = await start(t, { store, user: 1, network: offline() });
  const first = await orderedAt("south");
  assert.equal(named(first), 3);
  await first.cleanup();
  const [again, partly] = [await orderedAt("south"), await partsWhere((part) => inArray(part.id, ["1", "201"]))];
  assert.deepEqual([named(again), ids(partly)], [3, [201]]);
  network.mend();
  await db.settled();
  await until(() => partly.size === 2);
});

test("a join holds while a new record gets its integer id", async (t) => {
  const { db, network, orderedAt, orders, parts } = await start(t);
  const [site, id] = [unique("Site"), parts.utils.newId()];
  const query = await orderedAt(site);
  network.cut();
  await parts.insert({ id, name: "New" }).when("settled");
  await orders.insert({ id: orders.utils.newId(), part: id, site }).when("settled");
  await until(() => query.toArray[0]?.name === "New");
  network.mend();
  await db.settled();
  await until(() => query.size === 1 && /^\d+$/.test(query.toArray[0].id) && query.toArray[0].name === "New");
  await call("demo", "DELETE", `parts/${query.toArray[0].id}`);
});

test("a filter that the server refuses fails its own query and no other", async (t) => {
  const { db, partsWhere } = await start(t);
  t.mock.method(console, "error", () => {});
  const good = partsWhere((part) => eq(part.id, "1"));
  await assert.rejects(
    partsWhere((part) => eq(part.id, "one")),
    /'"one"' is not a whole number|in_id/,
  );
  assert.deepEqual(ids(await good), [1]);
  assert.throws(() => fieldspaceCollectionOptions({ db, collection: "parts", filterFields: "id" }), /must be a list/);
});
