// Brings the replica to the server's latest checkpoint, by polling or from a stream.

import { errorInPlace, isRefusal, refusedCollection, wantsGet } from "./answers.js";
import { Checkpoint, Load, isPage } from "./checkpoint.js";
import { isStored } from "./copies.js";
import { FieldSpaceError, asError, fromStored } from "./errors.js";
import { collectionOf, hasParams, nameInRequest } from "./keys.js";
import { entriesOf } from "./outbox.js";
import { readStream } from "./streams.js";
import { same } from "./values.js";
import { Sleeper, abort, reasonOf, retryDelay } from "./waiting.js";

/** @import { Pages } from "./checkpoint.js" */
/** @import { Call } from "./http.js" */
/** @import { Kind } from "./subscriptions.js" */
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
   * @param {boolean} [options.asksAgain] Also ask for the subscriptions that were refused.
   * @param {boolean} [options.joins] A pull that is under way will do.
   * @param {Load} [options.loaded] New subscriptions, for the checkpoint to take in.
   */
  pull({ asksAgain = false, joins = false, loaded } = {}) {
    const { replica, subscriptions, signal } = this.#context;
    const finished = this.#finished;
    return replica.lock("pull", signal, async () => {
      if (joins && this.#finished > finished) return;
      await replica.refresh();
      await this.#describe(asksAgain);
      for (let isDone = false; !isDone;) {
        const applied = entriesOf(replica).filter((entry) => entry.state === "applied");
        const foreground = await this.#load("foreground");
        if (!isStored(replica)) this.#requireKnownFilters();
        const checkpoint = this.#begin([foreground, loaded].filter((load) => !!load));
        const isFresh = same(checkpoint.names, foreground?.names);
        if (!isFresh && !(await this.#gather(checkpoint))) continue;
        // A new record may belong to rows that are still on their way, and must show until then.
        const coming = subscriptions.missing().filter((key) => !checkpoint.names.includes(key));
        const awaited = coming.map(collectionOf);
        const stays = applied.findIndex(({ writes }) => {
          return writes.some((one) => one.action === "create" && awaited.includes(one.collection));
        });
        const shown = stays < 0 ? applied : applied.slice(0, stays);
        isDone = await checkpoint.save(shown.map(({ id }) => id));
        this.#unfinished = undefined;
      }
      this.#finished += 1;
    });
  }

  /**
   * Load the new subscriptions of one kind. The others' checkpoints go on meanwhile.
   * @param {Kind} kind
   */
  fill(kind) {
    const { replica, subscriptions, signal } = this.#context;
    return replica.lock(`load ${kind}`, signal, async () => {
      await replica.refresh();
      do {
        if (subscriptions.missing(kind).length) await this.#describe(false);
        const loaded = await this.#load(kind);
        if (loaded) await this.pull({ loaded });
      } while (subscriptions.missing(kind).length);
    });
  }

  /**
   * Apply checkpoints as they happen. It returns if the client wants a new stream, and
   * throws if this one was refused or has broken.
   * @param {AbortController} controller Ends the stream.
   * @param {(isLive: boolean) => void} onPage It is live once a checkpoint has been saved.
   */
  async stream(controller, onPage) {
    const { http, replica, subscriptions, signal } = this.#context;
    let checkpoint = new Checkpoint(replica, subscriptions);
    const { names } = checkpoint;
    const isOutdated = () => {
      return !same(subscriptions.active(), names) || subscriptions.missing("foreground").length > 0;
    };
    if (!names.length || isOutdated()) return;
    const stopListening = replica.listen(() => isOutdated() && abort(controller, REOPEN));
    const call = { ...this.#request(checkpoint, "sync/stream"), timeoutMs: FIRST_EVENT_MS };
    try {
      await readStream(http, call, controller, async (/** @type {any} */ event) => {
        if (!isPage(event.data, event)) return true;
        if (await this.#refuseErrorsIn(event.data, checkpoint)) return false;
        onPage(false);
        await checkpoint.keep(event.data, event.cursor, event.has_more);
        if (event.has_more) return true;
        if (!(await replica.lock("pull", signal, () => checkpoint.save()))) return false;
        onPage(true);
        checkpoint = new Checkpoint(replica, subscriptions);
        return same(checkpoint.from, { cursor: event.cursor, names });
      });
    } catch (error) {
      const isWanted = reasonOf(controller.signal) === REOPEN;
      if (!isWanted && !this.#turnsToGet(checkpoint, call, asError(error))) throw error;
    } finally {
      stopListening();
    }
  }

  /**
   * Have the collections described where that is due.
   * @param {boolean} asksAgain
   */
  async #describe(asksAgain) {
    const { collections, subscriptions } = this.#context;
    const retries = asksAgain && subscriptions.refused().length > 0;
    if (!retries && collections.areDescribed) return;
    const { refused } = await collections.describe();
    const allowed = subscriptions.refused().filter((key) => !refused.has(collectionOf(key)));
    if (retries) subscriptions.retry(allowed);
  }

  /**
   * Fetch all rows of the subscriptions of one kind that are missing, if there are any.
   * @param {Kind} kind
   */
  async #load(kind) {
    const { replica, collections, subscriptions } = this.#context;
    const load = new Load(replica, kind);
    const isOld = collections.takesPosts === false;
    for (const key of isOld ? subscriptions.missing(kind).filter(hasParams) : []) {
      const problem = `This server is too old to filter ${collectionOf(key)}. Upgrade it.`;
      await subscriptions.refuse(key, new FieldSpaceError("unsupported", problem));
    }
    for (let isDone = false; !isDone;) {
      isDone = await this.#gather(load, () => subscriptions.missing(kind));
    }
    if (load.names.length) return load;
    await replica.change(() => load.cleared());
    return undefined;
  }

  /** On a first visit, a filter that the server does not take is a mistake in the application. */
  #requireKnownFilters() {
    const { replica, subscriptions } = this.#context;
    for (const key of subscriptions.own().filter(hasParams)) {
      const error = replica.table("refused").get(key);
      if (error?.status === 400) throw fromStored(error);
    }
  }

  /** @param {Load[]} loads */
  #begin(loads) {
    const { replica, subscriptions } = this.#context;
    const next = new Checkpoint(replica, subscriptions, loads);
    const earlier = this.#unfinished;
    const isSame = earlier && same([earlier.from, earlier.names], [next.from, next.names]);
    return (this.#unfinished = isSame && !loads.length ? earlier : next);
  }

  /**
   * Fetch pages until the server has no more.
   * @param {Load | Checkpoint} pages
   * @param {() => string[]} names Gives the subscriptions to ask for, before each page.
   * @returns {Promise<boolean>} False if it has stopped because one of them was refused.
   */
  async #gather(pages, names = () => pages.names) {
    const { http, subscriptions } = this.#context;
    for (let hasMore = true; hasMore;) {
      pages.names = names();
      if (!pages.names.length) break;
      const { restarts } = pages;
      const call = this.#request(pages, "sync");
      try {
        const { body } = await http.json(call, (page) => isPage(page?.data, page?.meta));
        if (await this.#refuseErrorsIn(body.data, pages)) return false;
        hasMore = body.meta.has_more;
        await pages.keep(body.data, body.meta.cursor, hasMore);
      } catch (failure) {
        const error = asError(failure);
        if (this.#turnsToGet(pages, call, error)) continue;
        const refused = pages.names.find((key) => refuses(error, key));
        if (refused) {
          await subscriptions.refuse(refused, error);
          return false;
        }
        const isBadCursor = isRefusal(error) && error.details.parameter === "cursor";
        if (!isBadCursor || !pages.cursor) throw error;
        pages.cursor = "";
      }
      if (hasMore && pages.restarts > restarts) await this.#sleeper.sleep(retryDelay(restarts));
    }
    return true;
  }

  /**
   * Stop following the subscriptions that have an error in a page, and tell whether any has.
   * @param {Record<string, any>} page
   * @param {Pages} pages
   */
  async #refuseErrorsIn(page, { names }) {
    const refused = names.filter((key) => page[nameInRequest(key)]?.error);
    for (const key of refused) {
      await this.#context.subscriptions.refuse(key, errorInPlace(page[nameInRequest(key)].error));
    }
    return refused.length > 0;
  }

  /**
   * @param {Pages} pages
   * @param {string} path
   */
  #request(pages, path) {
    const { takesPosts = false } = this.#context.collections;
    return pages.request(path, takesPosts && performance.now() >= this.#postsAfter);
  }

  /**
   * Note a failure, and tell whether to ask again at once, with a GET. A failed GET ends that.
   * @param {Pages} pages
   * @param {Call} call
   * @param {FieldSpaceError} error
   */
  #turnsToGet({ names }, call, error) {
    const turns = call.method === "POST" && wantsGet(error) && !names.some(hasParams);
    this.#postsAfter = turns ? performance.now() + GET_MS : 0;
    return turns;
  }
}

/**
 * Whether a request has failed because of one subscription.
 * @param {FieldSpaceError} error
 * @param {string} key
 */
function refuses(error, key) {
  if (error.status !== 400 || !error.details.subscription) return refusedCollection(error) === key;
  return isRefusal(error) && error.details.subscription === nameInRequest(key);
}
