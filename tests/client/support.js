// What the scripts share: the example's API, and a network that a test can break.

import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";

import { connect } from "django-fieldspace";

export const API = `${process.env.SERVER}/api`;
export const BOARD = ["teams", "labels", "projects", "tasks", "comments"];

export function login(user) {
  return { Authorization: `Basic ${btoa(`${user}:fieldspace`)}` };
}

/** A request that does not go through the client. */
export async function call(user, method, path, data, more = {}) {
  const headers = { ...login(user), "Content-Type": "application/json", ...more };
  const response = await fetch(`${API}/${path}`, { method, headers, body: data && JSON.stringify({ data }) });
  const body = await response.json();
  assert.ok(response.ok, JSON.stringify(body));
  return body.data;
}

export async function until(condition) {
  const deadline = performance.now() + 60_000;
  while (!(await condition())) {
    assert.ok(performance.now() < deadline, `Gave up waiting for ${condition}`);
    await sleep(10);
  }
}

export function unique(text) {
  return `${text} ${crypto.randomUUID()}`;
}

export class Network {
  /** Each request that was begun, with its `response` once there is one. */
  requests = [];
  /** Gets a request, and a function that sends it to the server. */
  intercept = (request, send) => send();
  /** Added to every request. They turn on the troubles in site/urls.py. */
  headers = {};
  #cable = new AbortController();

  fetch = (url, init) => {
    const request = { url: new URL(url), ...init, at: performance.now() };
    request.path = request.url.pathname.replace("/api/", "");
    request.isWrite = init.method !== "GET" && !/(^|\/)sync(\/stream)?$/.test(request.url.pathname);
    // The body of a sync, which an interceptor can change.
    if (init.method === "POST" && !request.isWrite) request.asked = JSON.parse(init.body);
    for (const [name, value] of Object.entries(this.headers)) init.headers.set(name, value);
    this.requests.push(request);
    const signal = AbortSignal.any([init.signal, this.#cable.signal]);
    request.signal = signal; // Node 20 would collect it while a stream is open.
    return this.intercept(request, async () => {
      const body = request.asked ? JSON.stringify(request.asked) : init.body;
      return (request.response = await fetch(request.url, { ...init, body, signal }));
    });
  };

  get writes() {
    return this.requests.filter(({ isWrite }) => isWrite);
  }

  cut() {
    this.#cable.abort();
  }

  mend() {
    if (this.#cable.signal.aborted) this.#cable = new AbortController();
  }

  /** The server gets the next write, and its answer never arrives. */
  loseNextReply() {
    const before = this.intercept;
    this.intercept = async (request, send) => {
      if (!request.isWrite) return send();
      await (await send()).arrayBuffer();
      this.intercept = before;
      throw new TypeError("The reply was lost.");
    };
  }
}

/** A client that is closed when the test ends. */
export async function open(t, { as = "demo", network = new Network(), ...options } = {}) {
  const db = await connect({ url: API, collections: BOARD, headers: login(as), fetch: network.fetch, ...options });
  t.after(() => db.close());
  const rejections = [];
  db.on("rejected", (rejection) => rejections.push(rejection));
  const refusals = [];
  db.on("refused", (refusal) => refusals.push(refusal));
  const named = options.collections ?? BOARD;
  const collections = (Array.isArray(named) ? named : Object.keys(named)).map((name) => [name, db.collection(name)]);
  return { db, network, rejections, refusals, ...Object.fromEntries(collections) };
}

/** A new task in the team that demo and demo2 share. */
export async function newTask(values = {}) {
  const [project] = await call("demo", "GET", "projects?name=Website");
  return call("demo", "POST", "tasks", { project: project.id, title: unique("Task"), ...values });
}

export function offline() {
  const network = new Network();
  network.cut();
  return network;
}

/** The state of each edit in the outbox. */
export function states(db) {
  return db.outbox.list().map(({ state }) => state);
}

/** What a client shows of a collection, or what the server has, in a form that can be compared. */
export function byId(rows) {
  return new Map(rows.map((row) => [row.id, row]));
}
