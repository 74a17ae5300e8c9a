// The work in the background: when to push, when to pull, and when to try again.

import { asError, connectionAfter, fromStored, isRefusal, toStored } from "./errors.js";
import { entriesOf, unsentOf } from "./outbox.js";
import { Puller, REOPEN } from "./pull.js";
import { Pusher } from "./push.js";
import { ONLY } from "./replica.js";
import { same } from "./values.js";
import { isAsNew } from "./view.js";
import { Alarm, retryDelay } from "./waiting.js";

/** @import { FieldSpaceError } from "./errors.js" */
/** @import { Http } from "./http.js" */
/** @import { Write } from "./outbox.js" */
/** @import { Replica } from "./replica.js" */
/** @import { Change, Connection, Options } from "./types.js" */

/**
 * @typedef {object} Context
 * @property {Options} options
 * @property {Http} http
 * @property {Replica} replica
 * @property {AbortSignal} signal Aborted when the database is closed.
 * @property {() => Promise<unknown>} checkLogin Throws unless the server knows the same user.
 */

/** How long a checkpoint may take to show an applied write, before one is asked for. */
const ECHO_MS = 1000;
const STREAM_RETRY_MS = 60_000;
const BRIEF_STREAM_MS = 5000;

export class Sync {
  /** @type {{ push?: FieldSpaceError, pull?: FieldSpaceError }} This tab's present failures. */
  #failures = {};
  #stream = new AbortController();
  #streamAfter = 0;
  /** How many streams in a row have broken soon after they began. */
  #briefStreams = 0;
  #context;
  #onStatus;
  #pusher;
  #puller;
  /** Rings when the outbox changes. */
  #edited;
  /** Rings when there is reason not to wait for the next attempt. */
  #retry;

  /**
   * @param {Context} context
   * @param {() => void} onStatus
   */
  constructor(context, onStatus) {
    this.#context = context;
    this.#onStatus = onStatus;
    this.#pusher = new Pusher(context);
    this.#puller = new Puller(context);
    this.#edited = new Alarm(context.signal);
    this.#retry = new Alarm(context.signal);
  }

  /** @returns {{ connection: Connection, error: FieldSpaceError | null }} */
  get link() {
    const shared = this.#context.replica.table("link").get(ONLY);
    const errors = [shared?.error && fromStored(shared.error), ...Object.values(this.#failures)];
    const present = errors.filter((error) => !!error);
    const error = present.find((one) => connectionAfter(one) === "caller_changed") ?? present[0];
    if (error) return { connection: connectionAfter(error), error };
    return { connection: shared?.connection ?? "connecting", error: null };
  }

  /** On a first visit there is nothing to show until a pull has ended. */
  async load() {
    const { http, options, replica } = this.#context;
    const loaded = replica.table("position").get(ONLY)?.names ?? [];
    if (options.collections.every((name) => loaded.includes(name))) return;
    for (let failures = 0; ; failures += 1) {
      try {
        return await this.#puller.pull();
      } catch (error) {
        // A throttle that allows fewer requests than there are pages would fail every visit.
        if (asError(error).status !== 429) throw error;
        await this.#retry.sleep(retryDelay(failures));
        await http.quiet();
      }
    }
  }

  /** Resolves when the database has been closed, and all work has stopped. */
  async run() {
    const { replica, signal } = this.#context;
    replica.listen((tables) => {
      if (tables.has("outbox")) this.#edited.ring();
      const hasTabOpened = tables.has("link") && !replica.table("link").size;
      if (hasTabOpened) this.reconnect();
    });
    for (const event of ["online", "offline"]) {
      globalThis.addEventListener?.(event, () => this.reconnect(), { signal });
    }
    await Promise.allSettled([
      this.#repeat(() => this.#sendEdits()),
      this.#repeat(() => this.#retireApplied()),
      // One tab follows the server for all, and the next takes over when it closes.
      replica.lock("follow", signal, async () => {
        await this.#report("connecting");
        await this.#repeat((succeeded) => this.#follow(succeeded));
      }),
    ]);
  }

  /** Try everything again now, because the network or the login has changed. */
  reconnect() {
    this.#streamAfter = 0;
    this.#stream.abort(REOPEN);
    this.#retry.ring();
  }

  async settled() {
    const { http, replica, signal } = this.#context;
    this.#retry.ring();
    for (let failures = 0; ; failures += 1) {
      try {
        do {
          await this.#push();
          await http.quiet();
          await this.#pull();
        } while (unsentOf(replica).length);
        return;
      } catch (failure) {
        signal.throwIfAborted();
        const error = asError(failure);
        const canPass = !isRefusal(error) || connectionAfter(error) !== "offline";
        if (!canPass) {
          this.#note("pull", undefined); // The tab that follows the server reports what lasts.
          this.reconnect();
          throw error;
        }
        await this.#retry.sleep(retryDelay(failures));
      }
    }
  }

  #pull() {
    return this.#attempt("pull", () => this.#puller.pull());
  }

  #push() {
    return this.#attempt("push", () => this.#pusher.push());
  }

  async #sendEdits() {
    if (unsentOf(this.#context.replica).length) return this.#push();
    this.#note("push", undefined);
    return this.#edited.sleep();
  }

  /** An applied write is laid over the rows until they show it, so that it never flickers. */
  async #retireApplied() {
    const { http, replica } = this.#context;
    const [oldest] = entriesOf(replica);
    if (oldest?.state !== "applied") return this.#edited.sleep();
    await this.#retry.sleep(ECHO_MS);
    await replica.change(() => {
      /** @type {Change[]} */
      const changes = [];
      for (const { id, state, writes } of entriesOf(replica)) {
        if (state !== "applied" || !writes.every((write) => isInRows(replica, write))) break;
        changes.push(["outbox", id, undefined]);
      }
      return changes;
    });
    if (!replica.table("outbox").has(oldest.id)) return;
    await http.quiet();
    await this.#puller.pull();
  }

  /** @param {() => void} succeeded */
  async #follow(succeeded) {
    const { http, options } = this.#context;
    await http.quiet();
    try {
      await this.#pull();
    } catch (failure) {
      const error = asError(failure);
      await this.#report(connectionAfter(error), error);
      throw error;
    }
    succeeded();
    if (options.stream !== false && performance.now() >= this.#streamAfter) {
      if (await this.#listen()) return this.#retry.sleep(retryDelay(this.#briefStreams));
    }
    await this.#report("polling");
    await this.#retry.sleep((options.pollSeconds ?? 5) * 1000);
  }

  /** Follow a stream to its end, and tell whether it worked. */
  async #listen() {
    let wasLive = false;
    const onLive = () => {
      wasLive = true;
      this.#note("pull", undefined);
      this.#report("live");
    };
    const began = performance.now();
    this.#streamAfter = began + STREAM_RETRY_MS;
    this.#stream = new AbortController();
    try {
      await this.#puller.stream(this.#stream, onLive);
      this.#briefStreams = 0;
    } catch {
      // If there is a reason, the next pull gives it.
      const wasBrief = wasLive && performance.now() < began + BRIEF_STREAM_MS;
      this.#briefStreams = wasBrief ? this.#briefStreams + 1 : 0;
    }
    if (wasLive) this.#streamAfter = 0;
    return this.#streamAfter === 0;
  }

  /** @param {(succeeded: () => void) => Promise<unknown>} step */
  async #repeat(step) {
    let failures = 0;
    while (!this.#context.signal.aborted) {
      try {
        await step(() => (failures = 0));
        failures = 0;
      } catch {
        await this.#retry.sleep(retryDelay(failures));
        failures += 1;
      }
    }
  }

  /**
   * @param {"push" | "pull"} kind
   * @param {() => Promise<void>} work
   */
  async #attempt(kind, work) {
    try {
      await work();
    } catch (error) {
      this.#note(kind, asError(error));
      throw error;
    }
    this.#note(kind, undefined);
  }

  /**
   * @param {"push" | "pull"} kind
   * @param {FieldSpaceError | undefined} error
   */
  #note(kind, error) {
    const hasRecovered = kind === "pull" && this.#failures.pull && !error;
    this.#failures[kind] = error;
    if (hasRecovered) {
      this.#streamAfter = 0;
      this.#retry.ring();
    }
    this.#onStatus();
  }

  /**
   * Tell every tab how the one that follows the server is faring.
   * @param {Connection} connection
   * @param {FieldSpaceError} [error]
   */
  async #report(connection, error) {
    const { replica, signal } = this.#context;
    const link = { connection, error: error ? toStored(error) : null };
    /** @returns {Change[]} */
    const decide = () => {
      const isKnown = same(replica.table("link").get(ONLY), link);
      return isKnown || signal.aborted ? [] : [["link", ONLY, link]];
    };
    await replica.change(decide).catch(() => {}); // A store that fails also fails the pull.
  }
}

/**
 * @param {Replica} replica
 * @param {Write} write
 */
function isInRows(replica, { collection, id, answer }) {
  const row = replica.table(`rows ${collection}`).get(id);
  if (!answer) return false;
  return answer.deleted ? !row : isAsNew(row, answer);
}
