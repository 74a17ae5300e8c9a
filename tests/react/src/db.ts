import { type Database, connect } from "django-fieldspace";

import { type Collections, schema } from "./schema.js";

export const db: Database<Collections> =
  import.meta.hot?.data.db ?? (await connect({ url: "/api", schema, collections: ["projects", "tasks"] }));

if (import.meta.hot) {
  import.meta.hot.data.db = db;
  import.meta.hot.accept("./schema.js", () => location.reload());
}

export const projects = db.collection("projects");
export const tasks = db.collection("tasks");
export const comments = db.collection("comments");
