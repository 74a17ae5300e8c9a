// Brings the replica to the server's latest checkpoint, by polling or from a stream.

import { errorInPlace, isRefusal, refusedCollection, wantsGet } from "./answers.js";
import { Checkpoint, isPage } from "./checkpoint.js";
import { FieldSpaceError, asError } from "./errors.js";
import { TIMEOUT_MS } from "./http.js";
import { entriesOf } from "./outbox.js";
import { ONLY } from "./replica.js";
import { same } from "./values.js";
import { Sleeper, retryDelay } from "./waiting.js";

/** @import { Call } from "./http.js" */
/** @import { Context } from "./sync.js" */

/** A proxy that buffers a stream lets nothing through. */
export const FIRST_EVENT_MS = 10_000;
/** How long to keep to the GET, after a POST has met an older server or a redirect. */
const GET_MS = 600_000;
/** The reason for ending a stream that has not failed. */
export const REOPEN = Symbol("reopen");

export class Puller {
  /** @type {Checkpoint | undefined} The pages that came before a failure. */
  #unfinished;
  #finished = 0;
  #postsAfter = 0;
  #context;
  #sleeper;

  /** @param {Context} context */
  constructor(context) {
    this.#context = context;
    this.#sleeper = new Sleeper(context.signal);
  }

  /**
   * Fetch the changes up to a checkpoint, and save them.
   * @param {object} options
   * @param {boolean} [options.asksAgain] Also ask for the collections that were refused.
   * @param {boolean} [options.joins] A pull that is under way will do.
   */
  pull({ asksAgain = false, joins = false } = {}) {
    const { replica, signal } = this.#context;
    const finished = this.#finished;
    return replica.lock("pull", signal, async () => {
      if (joins && this.#finished > finished) return;
      await replica.refresh();
      let names = await this.#describe(asksAgain);
      for (let isDone = false; !isDone;) {
        const applied = entriesOf(replica).filter((entry) => entry.state === "applied");
        const checkpoint = this.#begin(names);
        const refused = await this.#gather(checkpoint);
        names = names.filter((name) => !refused.includes(name));
        if (refused.length) continue;
        isDone = await checkpoint.save(
          replica,
          applied.map(({ id }) => id),
        );
        this.#unfinished = undefined;
      }
      this.#finished += 1;
    });
  }

  /**
   * Apply checkpoints as they happen. It returns if the client wants a new stream, and
   * throws if this one was refused or has broken.
   * @param {AbortController} controller Ends the stream.
   * @param {(isLive: boolean) => void} onPage It is live once a checkpoint has been saved.
   */
  async stream(controller, onPage) {
    const { http, replica, collections, signal } = this.#context;
    let checkpoint = new Checkpoint(replica.table("position").get(ONLY), collections.followed());
    const stopListening = replica.listen(() => {
      if (!same(collections.followed(), checkpoint.names)) controller.abort(REOPEN);
    });
    /** @type {(response: Response, setTimeLimit: (ms: number) => void) => Promise<void>} */
    const read = async ({ body }, setTimeLimit) => {
      for await (const { name, data } of body
        ? readEvents(body, () => setTimeLimit(TIMEOUT_MS))
        : []) {
        if (name !== "changes" || !isPage(data.data, data)) continue;
        if ((await this.#refuseErrorsIn(data.data)).length) return;
        onPage(false);
        checkpoint.add(data.data, data.cursor);
        if (data.has_more) continue;
        if (!(await replica.lock("pull", signal, () => checkpoint.save(replica)))) return;
        onPage(true);
        checkpoint = new Checkpoint(checkpoint.to, checkpoint.names);
      }
      throw new FieldSpaceError("unreachable", "The server has ended the stream.");
    };
    const call = this.#request(checkpoint, "sync/stream");
    const headers = { Accept: "text/event-stream" };
    try {
      await http.request({ ...call, headers, timeoutMs: FIRST_EVENT_MS }, read, controller);
    } catch (error) {
      if (controller.signal.reason !== REOPEN && !this.#turnsToGet(call, asError(error)))
        throw error;
    } finally {
      stopListening();
    }
  }

  /**
   * Have the collections described where that is due, and return those to ask for.
   * @param {boolean} asksAgain
   */
  async #describe(asksAgain) {
    const { replica, collections } = this.#context;
    const wanted = collections.wanted();
    const followed = collections.followed();
    const hasNew = followed.some((name) => !replica.table("collections").has(name));
    const isDue = !collections.isDescribed || hasNew || (asksAgain && !same(wanted, followed));
    if (!isDue) return followed;
    const { refused } = await collections.describe(wanted);
    return wanted.filter((name) => !refused.has(name));
  }

  /** @param {string[]} names */
  #begin(names) {
    const from = this.#context.replica.table("position").get(ONLY);
    const earlier = this.#unfinished;
    if (earlier && same([earlier.from, earlier.names], [from, names])) return earlier;
    return (this.#unfinished = new Checkpoint(from, names));
  }

  /**
   * Fetch pages up to a checkpoint.
   * @param {Checkpoint} checkpoint
   * @returns {Promise<string[]>} The collections that were refused. If any were, it has stopped.
   */
  async #gather(checkpoint) {
    const { http, collections } = this.#context;
    for (let hasMore = checkpoint.names.length > 0; hasMore;) {
      const { restarts } = checkpoint;
      const call = this.#request(checkpoint, "sync");
      try {
        const { body } = await http.json(call, (page) => isPage(page?.data, page?.meta));
        const refused = await this.#refuseErrorsIn(body.data);
        if (refused.length) return refused;
        checkpoint.add(body.data, body.meta.cursor);
        hasMore = body.meta.has_more;
      } catch (failure) {
        const error = asError(failure);
        if (this.#turnsToGet(call, error)) continue;
        const name = refusedCollection(error) ?? "";
        if (checkpoint.names.includes(name)) {
          await collections.refuse(name, error);
          return [name];
        }
        const isBadCursor = isRefusal(error) && error.details.parameter === "cursor";
        if (!isBadCursor || !checkpoint.cursor) throw error;
        checkpoint.cursor = "";
      }
      if (hasMore && checkpoint.restarts > restarts)
        await this.#sleeper.sleep(retryDelay(restarts));
    }
    return [];
  }

  /**
   * Stop following the collections that have an error in a page, and return their names.
   * @param {Record<string, any>} page
   */
  async #refuseErrorsIn(page) {
    const names = Object.keys(page).filter((name) => page[name].error);
    for (const name of names) {
      await this.#context.collections.refuse(name, errorInPlace(page[name].error));
    }
    return names;
  }

  /**
   * @param {Checkpoint} checkpoint
   * @param {string} path
   */
  #request(checkpoint, path) {
    const { takesPosts } = this.#context.collections;
    return checkpoint.request(path, takesPosts && performance.now() >= this.#postsAfter);
  }

  /**
   * Note a failure, and tell whether to ask again at once, with a GET. A failed GET ends that.
   * @param {Call} call
   * @param {FieldSpaceError} error
   */
  #turnsToGet(call, error) {
    const turns = call.method === "POST" && wantsGet(error);
    this.#postsAfter = turns ? performance.now() + GET_MS : 0;
    return turns;
  }
}

/**
 * Yield server-sent events. `EventSource` would do, but cannot send headers or tell a status.
 * @param {ReadableStream<BufferSource>} body
 * @param {() => void} onBytes Called whenever anything arrives, heartbeats included.
 */
async function* readEvents(body, onBytes) {
  let name = "";
  let data = "";
  for await (const line of readLines(body, onBytes)) {
    if (line.startsWith("event:")) name = line.slice("event:".length).trim();
    if (line.startsWith("data:")) data += line.slice("data:".length);
    if (line !== "") continue;
    if (data) yield { name, data: JSON.parse(data) };
    name = "";
    data = "";
  }
}

/**
 * @param {ReadableStream<BufferSource>} body
 * @param {() => void} onBytes
 */
async function* readLines(body, onBytes) {
  const reader = body.getReader();
  const decoder = new TextDecoder();
  let unfinished = "";
  for (;;) {
    const { done, value } = await reader.read();
    if (done) return;
    onBytes();
    const lines = decoder.decode(value, { stream: true }).split("\n");
    lines[0] = unfinished + lines[0];
    unfinished = lines.pop() ?? "";
    for (const line of lines) yield line.replace(/\r$/, "");
  }
}
