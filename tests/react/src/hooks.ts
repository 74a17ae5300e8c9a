import type { Reads, Status } from "django-fieldspace";
import { useEffect, useState, useSyncExternalStore } from "react";

import { db, tasks } from "./db";
import type { RowOf } from "./schema.js";

export function useRows<T>(collection: Pick<Reads<T>, "subscribeChanges" | "snapshot">) {
  return useSyncExternalStore(collection.subscribeChanges, collection.snapshot);
}

export function useStatus() {
  const [status, setStatus] = useState<Status>(db.status);
  useEffect(() => db.on("status", setStatus), []);
  return status;
}

/** Keeps a task's comments on the device while the component shows. Returns what went wrong. */
export function useCommentsOf(task: string) {
  const [problem, setProblem] = useState("");
  useEffect(() => {
    const following = db.follow("comments", { task });
    following.ready.catch((error) => error.code === "released" || setProblem(error.message));
    return () => following.release();
  }, [task]);
  return problem;
}

/** Returns a URL for a task's attachment that also works offline, or "" while there is none. */
export function useAttachment({ id, attachment }: RowOf<"tasks">) {
  const [url, setUrl] = useState("");
  useEffect(() => {
    if (!attachment) return;
    // As an untyped download, a page that someone uploaded cannot run as this origin.
    const opening = tasks.file(id, "attachment").then(
      (file) => URL.createObjectURL(new Blob([file], { type: "application/octet-stream" })),
      () => "", // It was never downloaded, and the device is offline.
    );
    let isCurrent = true;
    opening.then((opened) => isCurrent && setUrl(opened));
    return () => {
      isCurrent = false;
      opening.then(URL.revokeObjectURL);
    };
  }, [id, attachment]);
  return attachment ? url : "";
}
