// What the scripts share: the example's API, and SQLite drivers.

import assert from "node:assert/strict";
import { mkdtempSync } from "node:fs";
import { resolve } from "node:path";
import { setImmediate, setTimeout as sleep } from "node:timers/promises";

import Database from "better-sqlite3";

export const API = `${process.env.SERVER}/api`;
export const LOGIN = { Authorization: `Basic ${btoa("demo:fieldspace")}` };
export const OPTIONS = { url: API, collections: ["projects", "tasks"], headers: LOGIN };
/** Every byte, so that any decoding as text shows. */
export const BYTES = Buffer.from(Array.from({ length: 20_000 }, (_, index) => index % 256));

/** A request that does not go through the client. */
export async function call(method, path, data) {
  const headers = { ...LOGIN, "Content-Type": "application/json" };
  const response = await fetch(`${API}/${path}`, { method, headers, body: data && JSON.stringify({ data }) });
  const body = await response.json();
  assert.ok(response.ok, JSON.stringify(body));
  return body.data;
}

export async function download(url) {
  return Buffer.from(await (await fetch(url, { headers: LOGIN })).arrayBuffer());
}

export async function newProject() {
  const [{ team }] = await call("GET", "projects?name=Website");
  return (await call("POST", "projects", { team, name: crypto.randomUUID() })).id;
}

export async function until(condition) {
  const deadline = performance.now() + 60_000;
  while (!(await condition())) {
    assert.ok(performance.now() < deadline, `Gave up waiting for ${condition}`);
    await sleep(10);
  }
}

export function newPath(name = "app.db") {
  return resolve(mkdtempSync("data-"), name);
}

export function syncDriver(path) {
  const file = new Database(path);
  return {
    run: (sql, params) => file.prepare(sql).run(params),
    all: (sql, params) => file.prepare(sql).all(params),
  };
}

/** Other work runs between its statements, as with a driver that has a thread of its own. */
export function asyncDriver(path) {
  const { run, all } = syncDriver(path);
  return {
    run: (...statement) => setImmediate().then(() => run(...statement)),
    all: (...statement) => setImmediate().then(() => all(...statement)),
  };
}
