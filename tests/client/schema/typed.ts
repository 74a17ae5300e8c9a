// Compiled against the schema of urls.py, and never run.

import { createCollection, createTransaction } from "@tanstack/db";
import { type Database, type Options, connect } from "django-fieldspace";
import { fieldspaceCollectionOptions, fieldspaceMutationFn } from "django-fieldspace/tanstack";

import { type Collections, type RowOf, schema } from "./schema.js";

/** Compiles only if the two are the same type. */
declare function same<A, B>(
  ...proof: (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? [] : [never]
): void;

type Item = RowOf<"items">;
same<Item["name"], string>();
same<Item["price"], string | null>();
same<Item["year"], number | null>();
same<Item["age"], number>();
same<Item["folder"], string | null>();
same<Item["folder_id"], string | null>();
same<Item["tags"], readonly string[]>();
same<Item["extra"], unknown>();
same<NonNullable<Item["place"]>["id"], string>();
// Only the server knows these.
same<Item["seen"], string | null | undefined>();
same<Item["initials"], readonly string[] | null | undefined>();
same<Item["folder_name"], string | null | undefined>();
same<RowOf<"notes">["owner"], string | undefined>();
same<RowOf<"notes">["created"], string | undefined>();
// A read-only collection has only the server's rows.
same<RowOf<"specimens">["choice"], "a" | null>();
same<RowOf<"specimens">["grade"], 1 | null>();
same<RowOf<"specimens">["flag"], boolean | null>();
same<RowOf<"chores">["helpers"], readonly string[] | undefined>();

const options: Options<Collections> = { url: "/api", schema, collections: ["items"] };
const db: Database<Collections> = await connect(options);
await connect({ url: "/api", schema, collections: { items: { params: { min_year: 3 } }, tags: { background: true } } });
const items = db.collection("items");
const item: Item = await items.create({ name: "Pen", secret: "s", folder: "7" });
await items.update(item.id, { ...item, name: "Ink" }, { base: item });
await items.call(item.id, "move", { to: 7 }, { optimistic: { folder: "7", age: 1 } });
await db.collection("tags").create({ id: "red" });
await db.collection("notes").create({});
db.collection("folders/7/inside").snapshot()[0].name.trim();
db.follow("items", { in_year: [1, 2], "extra.a.b": 1, "has_extra.a": true, mood: "good", year_max: null });
const count: number = await db.transaction((tx) => tx.collection("items").create({ name: "Pen" }).age);

// @ts-expect-error
await connect({ url: "/api", schema, collections: ["itmes"] });
// @ts-expect-error
await connect({ url: "/api", schema, collections: { itmes: {} } });
// @ts-expect-error
await connect({ url: "/api", schema, collections: { items: { params: { yaer: 1 } } } });
// @ts-expect-error
db.collection("itmes");
// @ts-expect-error
db.follow("itmes");
// @ts-expect-error
db.follow("items", { yaer: 1 });
// @ts-expect-error
item.secret;
// @ts-expect-error
item.name = "in place";
// @ts-expect-error
await items.create({});
// @ts-expect-error
await items.create({ name: "Pen", yaer: 1 });
// @ts-expect-error
await items.create({ name: "Pen", nick: "fancy" });
// @ts-expect-error
await items.update(item.id, { age: count });
// @ts-expect-error
await items.update(item.id, { name: null });
// @ts-expect-error
await items.call(item.id, "mvoe");
// @ts-expect-error
await items.call(item.id, "move", {}, { optimistic: { yaer: 1 } });
// @ts-expect-error
await items.file(item.id, "name");
// @ts-expect-error
await db.collection("tags").create({ label: "No id" });
// @ts-expect-error
await db.collection("specimens").create({});
// @ts-expect-error
await db.collection("sheets").delete("1");
// @ts-expect-error
await db.collection("sheets").update("1", { folder: "1" });
await db.transaction((tx) => {
  // @ts-expect-error
  tx.collection("itmes");
  // @ts-expect-error
  tx.collection("items").update(item.id, { yaer: 1 });
});

const live = createCollection(fieldspaceCollectionOptions({ db, collection: "items" }));
createTransaction({ mutationFn: fieldspaceMutationFn(db) });
live.get(item.id)?.name.trim();
// @ts-expect-error
live.get(item.id)?.yaer;
// @ts-expect-error
fieldspaceCollectionOptions({ db, collection: "itmes" });
