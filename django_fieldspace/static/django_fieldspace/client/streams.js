// Reads the pages of `sync` as they happen: as server-sent events, or from a WebSocket.

import { errorInPlace } from "./answers.js";
import { FieldSpaceError } from "./errors.js";
import { TIMEOUT_MS } from "./http.js";
import { toJson } from "./values.js";
import { Sleeper, throwIfAborted } from "./waiting.js";

/** @import { Call, Http, SetTimeLimit } from "./http.js" */
/** @typedef {(page: { data: any, cursor: string, has_more: boolean }) => unknown} OnPage */

/** Tells the server that the first message is what would be the body of a POST. */
const SUBSCRIBING = "fieldspace.subscriptions";
/** The server's own pings do not reach JavaScript, so a dead socket would look like a quiet one. */
const PING_MS = 20_000;

/**
 * Await `onPage` for each page, until it gives false. It throws if the stream is refused or ends.
 * @param {Http} http
 * @param {Call} call A request for `sync/stream`.
 * @param {AbortController} controller Ends the stream.
 * @param {OnPage} onPage
 * @returns {Promise<void>}
 */
export function readStream(http, call, controller, onPage) {
  // React Native's fetch gives a response only once it has ended.
  const read = "body" in Response.prototype ? readEvents : readSocket;
  return read(http, call, controller, onPage);
}

function ended() {
  return new FieldSpaceError("unreachable", "The server has ended the stream.");
}

/**
 * `EventSource` would do, but cannot send headers or tell a status.
 * @type {typeof readStream}
 */
function readEvents(http, call, controller, onPage) {
  /** @type {(response: Response, setTimeLimit: SetTimeLimit) => Promise<void>} */
  const read = async ({ body }, setTimeLimit) => {
    if (!body) throw ended();
    const reader = body.getReader();
    const parser = new EventParser();
    for (;;) {
      const { done, value } = await reader.read();
      if (done) throw ended();
      setTimeLimit(TIMEOUT_MS);
      for (const { name, data } of parser.add(value)) {
        if (name === "changes" && (await onPage(JSON.parse(data))) === false) return;
      }
    }
  };
  const headers = { ...call.headers, Accept: "text/event-stream" };
  return http.request({ ...call, headers }, read, controller);
}

class EventParser {
  #decoder = new globalThis.TextDecoder();
  #unfinished = "";
  #event = { name: "", data: "" };

  /**
   * Return the events that these bytes complete.
   * @param {BufferSource} bytes
   */
  add(bytes) {
    const lines = this.#decoder.decode(bytes, { stream: true }).split("\n");
    lines[0] = this.#unfinished + lines[0];
    this.#unfinished = lines.pop() ?? "";
    const events = [];
    for (const line of lines) {
      if (line.startsWith("event:")) this.#event.name = line.slice("event:".length).trim();
      if (line.startsWith("data:")) this.#event.data += line.slice("data:".length);
      if (line !== "" && line !== "\r") continue;
      if (this.#event.data) events.push(this.#event);
      this.#event = { name: "", data: "" };
    }
    return events;
  }
}

/** @type {typeof readStream} */
function readSocket(http, { path, body, timeoutMs }, controller, onPage) {
  const { signal } = controller;
  /** @type {(socket: WebSocket, setTimeLimit: SetTimeLimit) => Promise<void>} */
  const read = async (socket, setTimeLimit) => {
    /** @type {string[]} */
    const messages = [];
    const idle = new Sleeper(signal);
    let isClosed = false;
    /** @type {ReturnType<typeof setInterval> | undefined} */
    let pinging;
    socket.onopen = () => {
      if (body) socket.send(toJson(body));
      pinging = setInterval(() => socket.send('{"type": "ping"}'), PING_MS);
    };
    socket.onmessage = ({ data }) => {
      setTimeLimit(TIMEOUT_MS);
      messages.push(data);
      idle.wake();
    };
    socket.onclose = socket.onerror = () => {
      isClosed = true;
      clearInterval(pinging);
      idle.wake();
    };
    try {
      for (;;) {
        throwIfAborted(signal);
        const { type, ...message } = JSON.parse(messages.shift() ?? "{}");
        if (type === "error") throw errorInPlace(message.error);
        if (type === "changes" && (await onPage(message)) === false) return;
        if (messages.length) continue;
        if (isClosed) throw ended();
        await idle.sleep();
      }
    } finally {
      socket.onopen = socket.onmessage = null;
      clearInterval(pinging);
    }
  };
  const call = { path: path.replace("sync/stream", "sync/ws"), timeoutMs };
  return http.socket(call, body ? [SUBSCRIBING] : [], read, controller);
}
