// Brings the replica to the server's latest checkpoint, by asking or by listening.

import { Checkpoint } from "./checkpoint.js";
import { FieldSpaceError, asError, isRefusal } from "./errors.js";
import { readEvents } from "./events.js";
import { PATIENCE_MS } from "./http.js";
import { entriesOf } from "./outbox.js";
import { ONLY } from "./replica.js";
import { same } from "./values.js";

/** @import { Context } from "./sync.js" */

/** A proxy that buffers a stream lets nothing through. */
const FIRST_EVENT_MS = 10_000;
/** The reason for ending a stream that has not failed. */
export const REOPEN = Symbol("reopen");

export class Puller {
  /** @type {Checkpoint | undefined} The pages that came before a failure. */
  #unfinished;
  #context;

  /** @param {Context} context */
  constructor(context) {
    this.#context = context;
  }

  pull() {
    const { replica, signal } = this.#context;
    return replica.lock("pull", signal, async () => {
      await replica.refresh();
      let isDone = false;
      while (!isDone) {
        const applied = entriesOf(replica).filter((entry) => entry.state === "applied");
        const checkpoint = await this.#gather();
        if (checkpoint)
          isDone = await checkpoint.save(
            replica,
            applied.map(({ id }) => id),
          );
      }
    });
  }

  /**
   * Apply checkpoints as they happen. It returns if the client wants a new stream, and
   * throws if this one was refused or has broken.
   * @param {AbortController} controller Ends the stream.
   * @param {() => void} onLive
   */
  async stream(controller, onLive) {
    const { http, replica, signal } = this.#context;
    let checkpoint = this.#begin();
    const stopListening = replica.listen(() => {
      if (!same(this.#names(), checkpoint.names)) controller.abort(REOPEN);
    });
    /** @type {(response: Response, allow: (ms: number) => void) => Promise<void>} */
    const read = async ({ body }, allow) => {
      for await (const { name, data } of body ? readEvents(body, () => allow(PATIENCE_MS)) : []) {
        if (name !== "changes") continue;
        onLive();
        checkpoint.add(data.data, data.cursor);
        if (data.has_more) continue;
        if (!(await replica.lock("pull", signal, () => checkpoint.save(replica)))) return;
        checkpoint = new Checkpoint(checkpoint.to, checkpoint.names);
      }
      throw new FieldSpaceError("unreachable", "The server has ended the stream.");
    };
    const path = `sync/stream?${checkpoint.query}`;
    const headers = { Accept: "text/event-stream" };
    try {
      await http.request({ path, headers, patience: FIRST_EVENT_MS }, read, controller);
    } catch (error) {
      if (controller.signal.reason !== REOPEN) throw error;
    } finally {
      stopListening();
    }
  }

  /** @returns {Promise<Checkpoint | undefined>} Nothing if it must begin again. */
  async #gather() {
    let checkpoint = this.#begin();
    const earlier = this.#unfinished;
    if (earlier && same([earlier.from, earlier.names], [checkpoint.from, checkpoint.names])) {
      checkpoint = earlier;
    }
    this.#unfinished = checkpoint;
    try {
      for (let hasMore = true; hasMore;) {
        const { body } = await this.#context.http.json({ path: `sync?${checkpoint.query}` });
        if (!body.meta?.cursor)
          throw new FieldSpaceError("unreachable", "This is not a sync page.");
        checkpoint.add(body.data, body.meta.cursor);
        hasMore = body.meta.has_more;
      }
    } catch (error) {
      await this.#dropOrThrow(asError(error));
      return undefined;
    }
    this.#unfinished = undefined;
    return checkpoint;
  }

  /**
   * A collection that only an earlier page asked for may be gone, and must not hold up the rest.
   * @param {FieldSpaceError} error
   */
  async #dropOrThrow(error) {
    const { replica, options, checkLogin } = this.#context;
    const name = error.details.collection;
    const isOthers = replica.table("collections").has(name) && !options.collections.includes(name);
    if (!isOthers || !isRefusal(error)) throw error;
    await checkLogin();
    await replica.change(() => [["collections", name, undefined]]);
  }

  #begin() {
    return new Checkpoint(this.#context.replica.table("position").get(ONLY), this.#names());
  }

  /** Pages that share a store share a cursor, so each follows the others' collections too. */
  #names() {
    const { replica, options } = this.#context;
    return [...new Set([...replica.table("collections").keys(), ...options.collections])].sort();
  }
}
