// A program that creates tasks with files, and prints each title once its edit has resolved.

import { connect } from "django-fieldspace";
import { sqliteStore } from "django-fieldspace/sqlite";

import { BYTES, OPTIONS, syncDriver } from "./support.js";

const [path, project, name, count, trouble] = process.argv.slice(2);

/** Die at the worst moment: the server has applied a write, and the store does not know. */
async function fetchAndDie(url, init) {
  const response = await fetch(url, init);
  if (init.body instanceof FormData) process.kill(process.pid, "SIGKILL");
  return response;
}

const store = sqliteStore(syncDriver(path));
const db = await connect({ ...OPTIONS, store, fetch: trouble ? fetchAndDie : fetch });
for (let number = 0; number < Number(count); number += 1) {
  const title = `${name} ${number}`;
  await db.collection("tasks").create({ project, title, attachment: new File([title, BYTES], "photo.jpg") });
  console.log(title);
  // A synchronous driver would never let a request out.
  await new Promise((resolve) => setTimeout(resolve, 10));
}
await db.settled();
await db.close();
