// The work in the background: when to push, when to pull, and when to try again.

import { connectionAfter, isRefusal } from "./answers.js";
import { asError, fromStored, toStored } from "./errors.js";
import { Outbox, entriesOf, unsentOf } from "./outbox.js";
import { FIRST_EVENT_MS, Puller, REOPEN } from "./pull.js";
import { Pusher } from "./push.js";
import { ONLY } from "./replica.js";
import { same } from "./values.js";
import { isAsNew } from "./view.js";
import { Sleeper, abort, onAbort, retryDelay, throwIfAborted } from "./waiting.js";

/** @import { Collections } from "./collections.js" */
/** @import { FieldSpaceError } from "./errors.js" */
/** @import { Http } from "./http.js" */
/** @import { Write } from "./outbox.js" */
/** @import { Replica } from "./replica.js" */
/** @import { Schema } from "./schema.js" */
/** @import { Kind, Subscriptions } from "./subscriptions.js" */
/** @import { Change, Connection, Options } from "./types.js" */

/**
 * @typedef {object} Context
 * @property {Options} options
 * @property {Http} http
 * @property {Replica} replica
 * @property {Schema} schema
 * @property {Collections} collections
 * @property {Subscriptions} subscriptions
 * @property {AbortSignal} signal Aborted when the database is closed.
 */

/** How long a checkpoint may take to show an applied write, before one is asked for. */
const CHECKPOINT_WAIT_MS = 1000;
const STREAM_RETRY_MS = 60_000;
const BRIEF_STREAM_MS = 5000;
/** After this many failures to get a stream back, a pull tells whether only streams fail. */
const STREAM_ATTEMPTS = 8;
/** The longest wait after a busy server's 503, on top of its `Retry-After`. */
const LONGEST_BUSY_MS = 4000;
/** How long edits wait for the pull that goes before them. */
const CATCH_UP_MS = 5000;
/** A refused collection is asked for again after a few seconds, and in the end each minute. */
const FIRST_REFUSALS = 4;
const LONGEST_REFUSAL_MS = 60_000;
/** How often in a row a page of the first sync may fail before `connect()` gives up. */
const PAGE_ATTEMPTS = 4;

export class Sync {
  /** @type {{ [work in "push" | "pull" | Kind]?: FieldSpaceError }} This tab's present failures. */
  #failures = {};
  #stream = new AbortController();
  #streamAfter = 0;
  /** How many streams in a row have broken soon after they began. */
  #briefStreams = 0;
  /** How many more times to go straight back to the stream, with no pull before it. */
  #streamAttempts = 0;
  #busyAnswers = 0;
  #context;
  #onStatus;
  #pusher;
  #puller;
  /** Wakes when the outbox changes. */
  #edited;
  /** Wakes when there is reason not to wait for the next attempt. */
  #retry;
  /** Wakes when a subscription is refused, or a tab names others. */
  #refused;
  /** Wakes when there may be subscriptions to load. */
  #wanted;

  /**
   * @param {Context} context
   * @param {() => void} onStatus
   */
  constructor(context, onStatus) {
    this.#context = context;
    this.#onStatus = onStatus;
    this.#pusher = new Pusher(context);
    this.#puller = new Puller(context);
    this.#edited = new Sleeper(context.signal);
    this.#retry = new Sleeper(context.signal);
    this.#refused = new Sleeper(context.signal);
    this.#wanted = new Sleeper(context.signal);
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

  /** Pull, for a page that has nothing to show until then. */
  async load() {
    const { http, replica } = this.#context;
    const countPages = () => replica.table("pages foreground").size;
    for (let failures = 0; ; failures += 1) {
      const pages = countPages();
      try {
        return await this.#puller.pull({ asksAgain: true });
      } catch (failure) {
        const error = asError(failure);
        if (countPages() > pages) failures = 0;
        const mayPass = error.code === "unreachable" || error.status >= 500;
        const goesOn = mayPass && countPages() > 0 && failures + 1 < PAGE_ATTEMPTS;
        // A throttle that allows fewer requests than there are pages would fail every visit.
        if (error.status !== 429 && !goesOn) throw error;
        await this.#retry.sleep(retryDelay(failures));
        await http.waitForBackoff();
      }
    }
  }

  /** Resolves when the database has been closed, and all work has stopped. */
  async run() {
    const { replica, signal } = this.#context;
    replica.listen((tables) => {
      if (tables.has("outbox")) this.#edited.wake();
      if (tables.has("refused") || tables.has("tabs")) this.#refused.wake();
      if (["tabs", "followed", "refused"].some((name) => tables.has(name))) this.#wanted.wake();
      const hasTabOpened = tables.has("link") && !replica.table("link").size;
      if (hasTabOpened) this.reconnect();
    });
    const reconnect = () => this.reconnect();
    for (const event of ["online", "offline"]) {
      globalThis.addEventListener?.(event, reconnect);
      onAbort(signal, () => globalThis.removeEventListener?.(event, reconnect));
    }
    await Promise.allSettled([
      this.#repeat((succeeded) => this.#sendEdits(succeeded)),
      this.#repeat(() => this.#retireApplied()),
      // One tab follows the server for all. The next takes over when it closes or is frozen.
      this.#repeat(() => replica.lock("follow", signal, (lost) => this.#lead(lost))),
    ]);
  }

  /** Try everything again now, because the network or the login has changed. */
  reconnect() {
    this.#streamAfter = 0;
    this.#streamAttempts = 0;
    abort(this.#stream, REOPEN);
    this.pushNow();
  }

  /**
   * Send the outbox without waiting any longer, with the entries that are held.
   * @param {string} [id] Of the held ones, only this.
   */
  pushNow(id) {
    this.#pusher.retryNow(id);
    this.#retry.wake();
    this.#edited.wake();
  }

  async settled() {
    const { http, replica, subscriptions, signal } = this.#context;
    this.pushNow();
    for (let failures = 0; ; failures += 1) {
      try {
        for (;;) {
          await this.#push();
          await http.waitForBackoff();
          await this.#pull({ asksAgain: true });
          this.#wanted.wake();
          if (subscriptions.missing("followed").length) {
            await this.#attempt("pull", () => this.#puller.fill("followed"));
          }
          if (!unsentOf(replica).length) return;
          // What is left may be held, which only time, a retry or a discard can change.
          while (unsentOf(replica).length && !this.#pusher.hasWork) {
            await this.#edited.sleep(this.#pusher.msUntilWork);
            throwIfAborted(signal);
          }
        }
      } catch (failure) {
        throwIfAborted(signal);
        const error = asError(failure);
        const isOfPull = error === this.#failures.pull;
        if (isOfPull && isRefusal(error) && connectionAfter(error) === "offline") {
          this.#note("pull", undefined); // The tab that follows the server reports what lasts.
          this.reconnect();
          throw error;
        }
        await this.#retry.sleep(retryDelay(failures));
      }
    }
  }

  /** @param {{ asksAgain?: boolean }} [options] */
  #pull(options) {
    return this.#attempt("pull", () => this.#puller.pull(options));
  }

  #push(onProgress = () => {}) {
    return this.#attempt("push", () => this.#pusher.push(() => this.#catchUp(), onProgress));
  }

  /**
   * Bring the copy up to date before a push, and tell whether it is. Edits that are sent against
   * old versions would be refused one by one.
   */
  async #catchUp() {
    if (this.link.connection === "live") return true;
    const pulled = this.#puller.pull({ joins: true }).then(
      () => true,
      () => false,
    );
    /** @type {ReturnType<typeof setTimeout> | undefined} */
    let timer;
    const late = new Promise((resolve) => (timer = setTimeout(resolve, CATCH_UP_MS, false)));
    return Promise.race([pulled, late]).finally(() => clearTimeout(timer));
  }

  /** @param {() => void} succeeded */
  async #sendEdits(succeeded) {
    if (this.#pusher.hasWork) return this.#push(succeeded);
    this.#note("push", undefined);
    await this.#edited.sleep(this.#pusher.msUntilWork);
  }

  /** Remove applied writes once the rows show them. Removed sooner, they would flicker. */
  async #retireApplied() {
    const { http, replica, signal } = this.#context;
    const oldest = entriesOf(replica).find((entry) => entry.state === "applied");
    if (!oldest) return this.#edited.sleep();
    await this.#retry.sleep(CHECKPOINT_WAIT_MS);
    // While the outbox drains, one pull at the end will do for all.
    await replica.lock("push", signal, async () => {});
    await Outbox.change(replica, (outbox) => {
      for (const entry of outbox.entries.filter(({ state }) => state === "applied")) {
        if (!entry.writes.every((write) => isInRows(replica, write))) break;
        outbox.remove(entry);
      }
    });
    if (!replica.table("outbox").has(oldest.id)) return;
    await http.waitForBackoff();
    await this.#puller.pull({ joins: true });
  }

  /**
   * Follow the server until the database is closed, or another tab takes over.
   * @param {AbortSignal} [lost]
   */
  async #lead(lost) {
    const { replica, signal } = this.#context;
    lost?.addEventListener("abort", () => {
      this.reconnect();
      this.#refused.wake();
      this.#wanted.wake();
    });
    await this.#report("connecting");
    await Promise.all([
      this.#repeat((succeeded) => this.#follow(succeeded, lost), lost),
      this.#repeat((succeeded) => this.#fill("followed", succeeded), lost),
      this.#repeat((succeeded) => this.#fill("background", succeeded), lost),
      this.#askAgain(lost),
    ]);
    if (signal.aborted) return;
    this.#failures = { push: this.#failures.push };
    // This tab may have reported since it lost the lock, so the new leader is to report again.
    await replica.change(() => [["link", ONLY, undefined]]);
  }

  /**
   * Load the new subscriptions of one kind, or else wait for some.
   * @param {Kind} kind
   * @param {() => void} succeeded
   */
  async #fill(kind, succeeded) {
    const { http, replica, subscriptions } = this.#context;
    if (!replica.table(`pages ${kind}`).size && !subscriptions.missing(kind).length) {
      if (this.#failures[kind]) this.#note(kind, undefined);
      return this.#wanted.sleep();
    }
    await http.waitForBackoff();
    const stopListening = replica.listen((tables) => {
      if (!tables.has(`pages ${kind}`)) return;
      succeeded();
      this.#note(kind, undefined);
    });
    await this.#attempt(kind, () => this.#puller.fill(kind)).finally(stopListening);
    if (this.link.connection !== "live") this.#retry.wake(); // There may be a stream to open now.
  }

  /**
   * Keep asking for the subscriptions that are refused.
   * @param {AbortSignal} [lost]
   */
  async #askAgain(lost) {
    const { http, subscriptions, signal } = this.#context;
    const isAnyRefused = () => subscriptions.refused().length > 0;
    for (let refusals = FIRST_REFUSALS; !signal.aborted && !lost?.aborted; refusals += 1) {
      if (!isAnyRefused()) refusals = FIRST_REFUSALS - 1;
      const ms = isAnyRefused() ? retryDelay(refusals, LONGEST_REFUSAL_MS) : Infinity;
      const due = performance.now() + ms;
      await this.#refused.sleep(ms);
      if (performance.now() + 1 < due) continue;
      await http.waitForBackoff();
      await this.#puller.pull({ asksAgain: true }).catch(() => {}); // `#follow()` reports it.
      this.#wanted.wake();
    }
  }

  /**
   * @param {() => void} succeeded
   * @param {AbortSignal} [lost]
   */
  async #follow(succeeded, lost) {
    const { http, options, subscriptions } = this.#context;
    await http.waitForBackoff();
    if (!this.#streamAttempts) {
      await this.#reporting(() => this.#pull());
      succeeded();
    }
    if (lost?.aborted) return;
    const canStream = options.stream !== false && subscriptions.active().length > 0;
    if (canStream && performance.now() >= this.#streamAfter) {
      const ms = await this.#reporting(() => this.#listen(succeeded));
      if (ms !== undefined) return this.#retry.sleep(ms);
    }
    this.#streamAttempts = 0;
    await this.#report("polling");
    await this.#retry.sleep((options.pollSeconds ?? 5) * 1000);
  }

  /**
   * Do some work, and tell every tab if it fails.
   * @template Result
   * @param {() => Promise<Result>} work
   */
  async #reporting(work) {
    try {
      return await work();
    } catch (failure) {
      const error = asError(failure);
      await this.#report(connectionAfter(error), error);
      throw error;
    }
  }

  /**
   * Follow a stream to its end. It throws if the stream that there was cannot be reached for now.
   * @param {() => void} succeeded
   * @returns {Promise<number | undefined>} How long to wait for the next, if there is one to be had.
   */
  async #listen(succeeded) {
    const isReturning = this.#streamAttempts > 0;
    let hasBegun = false;
    const onPage = (/** @type {boolean} */ isLive) => {
      hasBegun = true;
      this.#busyAnswers = 0;
      // Unlike a stream, a pull that is cut short goes on where it stopped.
      this.#streamAttempts = isLive ? STREAM_ATTEMPTS : 0;
      if (!isLive) return;
      succeeded();
      this.#note("pull", undefined);
      this.#report("live");
    };
    const began = performance.now();
    this.#stream = new AbortController();
    try {
      await this.#puller.stream(this.#stream, onPage);
      this.#briefStreams = 0;
      this.#streamAttempts = 0;
      return retryDelay(0);
    } catch (failure) {
      const error = asError(failure);
      const lasted = performance.now() - began;
      this.#briefStreams = hasBegun && lasted < BRIEF_STREAM_MS ? this.#briefStreams + 1 : 0;
      if (hasBegun) return retryDelay(this.#briefStreams);
      if (error.code === "unavailable" && error.details.retry_after) {
        this.#streamAttempts = STREAM_ATTEMPTS;
        this.#note("pull", undefined);
        await this.#report("connecting");
        return retryDelay((this.#busyAnswers += 1), LONGEST_BUSY_MS);
      }
      const isOutage = error.status ? error.status >= 500 : lasted < FIRST_EVENT_MS;
      if ((isReturning && isOutage) || error.code === "unavailable") {
        this.#streamAttempts = isReturning
          ? Math.max(this.#streamAttempts - 1, 0)
          : STREAM_ATTEMPTS;
        this.#note("pull", error);
        throw error;
      }
      this.#streamAttempts = 0;
      if (isReturning) return 0; // If there is a reason, a pull gives it.
      this.#streamAfter = performance.now() + STREAM_RETRY_MS;
      return undefined;
    }
  }

  /**
   * @param {(succeeded: () => void) => Promise<unknown>} step
   * @param {AbortSignal} [stop]
   */
  async #repeat(step, stop) {
    let failures = 0;
    while (!this.#context.signal.aborted && !stop?.aborted) {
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
   * @param {"push" | "pull" | Kind} kind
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
   * @param {"push" | "pull" | Kind} kind
   * @param {FieldSpaceError | undefined} error
   */
  #note(kind, error) {
    const hasRecovered = kind === "pull" && this.#failures.pull && !error;
    this.#failures[kind] = error;
    if (hasRecovered) {
      this.#streamAfter = 0;
      this.#retry.wake();
    }
    this.#onStatus();
  }

  /**
   * Tell every tab the status of the one that follows the server.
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
