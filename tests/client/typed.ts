// Compiled, and never run. Each expected error shows that a type has not become `any`.

import { createCollection, createTransaction } from "@tanstack/db";
import { FieldSpaceError, connect, memoryStore } from "django-fieldspace";
import type { Collection, Database, NativeFile, Options, Progress, RowChange } from "django-fieldspace";
import { fieldspaceCollectionOptions, fieldspaceMutationFn } from "django-fieldspace/tanstack";

type Task = { title: string; attachment?: string | null };

const db = await connect({ url: "/api", collections: ["tasks"], store: memoryStore(), onConflict: ({ mine }) => mine });
const tasks = db.collection<Task>("tasks");
const task = await tasks.create({ title: "x", attachment: new File([], "x") });
db.on("rejected", ({ error }) => error instanceof FieldSpaceError && error.details);
await tasks.update(task.id, { title: "y" }, { base: task });
for (const { id, state } of db.outbox.list()) {
  if (state === "rejected") await db.outbox.retry(id, (write) => ({ ...write.data, title: tasks.state(write.id) }));
}
db.on("refused", ({ collection, error }) => collection + error.code);
await connect({ url: "/api", collections: [], user: "7", version: 2, migrate: { 2: (_, values) => values } });
// @ts-expect-error
await tasks.delete(task.id, { base: { title: 7 } });
// @ts-expect-error
task.title = "in place";
// @ts-expect-error
await tasks.update(task.id, { title: 7 });
// @ts-expect-error
await connect({ url: "/api" });

const options: Options = { url: "/api", collections: ["tasks"].map(String) };
const named: Database = await connect(options);
const declared: Collection<Task> = named.collection<Task>("tasks");
await connect({
  url: "/api",
  collections: { tasks: { params: { in_status: ["todo", "doing"] } }, parts: { background: true } },
  onProgress: ({ done, total }: Progress) => done / total,
});
await db.follow("comments", { task__project: 7 }).ready;
declared.subscribeChanges((changes: RowChange<Task>[]) => changes[0].row.title + declared.snapshot()[0].title);
await db.transaction((tx) => tx.collection<Task>("tasks").call(task.id, "approve", {}, { optimistic: { title: "y" } }));
await (await tasks.file(task.id, "attachment")).text();
await tasks.update(task.id, { attachment: await tasks.file<NativeFile>(task.id, "attachment") });
// @ts-expect-error
await tasks.call(task.id, "approve", {}, { optimistic: { title: 7 } });
// @ts-expect-error
db.follow("comments", { task: { id: 7 } });
// @ts-expect-error
await connect({ url: "/api", collections: { tasks: { backgruond: true } } });
// @ts-expect-error
tasks.snapshot().push(task);

const live = createCollection(fieldspaceCollectionOptions<Task>({ db, collection: "tasks" }));
createTransaction({ mutationFn: fieldspaceMutationFn(db) }).mutate(() => {
  live.insert({ id: live.utils.newId(), title: "x" });
  live.update(task.id, (draft) => void (draft.title = draft.title.trim()));
  // @ts-expect-error
  live.insert({ id: live.utils.newId(), title: 7 });
});
