// Web Locks that a frozen tab cannot keep. A tab that waits asks the holder whether it is running.

import { Locks } from "./waiting.js";

const ASK_EVERY_MS = 1500;
const MOST_UNANSWERED = 2;

export class TabLocks {
  /** Only one request of this tab at a time goes to the browser, for each lock. */
  #queue = new Locks();
  /** @type {Set<string>} */
  #held = new Set();
  /** @type {Map<string, number>} How often each holder has been asked since it last answered. */
  #unanswered = new Map();
  #name;
  #channel;

  /** @param {string} name */
  constructor(name) {
    this.#name = name;
    this.#channel = new BroadcastChannel(`${name} locks`);
    this.#channel.onmessage = ({ data: { asks, holds } }) => {
      if (holds) this.#unanswered.set(holds, 0);
      if (!asks) return;
      // Chromium still gives a frozen tab its messages, but runs none of its timers.
      setTimeout(() => this.#held.has(asks) && this.#channel.postMessage({ holds: asks }));
    };
  }

  /**
   * @template Result
   * @param {string} lock
   * @param {AbortSignal} signal Gives up the wait.
   * @param {(lost: AbortSignal) => Promise<Result>} work It runs to its end, even if the lock is lost.
   * @returns {Promise<Result>}
   */
  hold(lock, signal, work) {
    return this.#queue.hold(lock, signal, async () => {
      const lost = new AbortController();
      const release = await this.#acquire(lock, signal, () => lost.abort());
      this.#held.add(lock);
      lost.signal.addEventListener("abort", () => this.#held.delete(lock));
      try {
        return await work(lost.signal);
      } finally {
        this.#held.delete(lock);
        release();
      }
    });
  }

  close() {
    this.#channel.close();
  }

  /**
   * Wait for the lock, or take it from a holder that does not answer.
   * @param {string} lock
   * @param {AbortSignal} signal
   * @param {() => void} onLost
   * @returns {Promise<() => void>} Releases it.
   */
  async #acquire(lock, signal, onLost) {
    const waiting = new AbortController();
    const giveUp = () => waiting.abort();
    signal.addEventListener("abort", giveUp);
    this.#unanswered.set(lock, 0);
    const asking = setInterval(() => {
      const unanswered = this.#unanswered.get(lock) ?? 0;
      if (unanswered >= MOST_UNANSWERED) return giveUp();
      this.#unanswered.set(lock, unanswered + 1);
      this.#channel.postMessage({ asks: lock });
    }, ASK_EVERY_MS);
    try {
      return await this.#request(lock, { signal: waiting.signal }, onLost);
    } catch (error) {
      signal.throwIfAborted();
      if (!waiting.signal.aborted) throw error;
      return await this.#request(lock, { steal: true }, onLost);
    } finally {
      clearInterval(asking);
      signal.removeEventListener("abort", giveUp);
    }
  }

  /**
   * @param {string} lock
   * @param {LockOptions} options
   * @param {() => void} onLost
   * @returns {Promise<() => void>}
   */
  #request(lock, options, onLost) {
    return new Promise((resolve, reject) => {
      let onFailure = reject;
      const granted = () => {
        onFailure = onLost;
        return new Promise((release) => resolve(() => release(undefined)));
      };
      const request = navigator.locks.request(`${this.#name} ${lock}`, options, granted);
      request.catch((error) => onFailure(error));
    });
  }
}
