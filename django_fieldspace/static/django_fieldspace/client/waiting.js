// Ways for one task to wait for another, or for the time to try again.

const FIRST_RETRY_MS = 250;
const LONGEST_RETRY_MS = 30_000;
const LONGEST_TIMER_MS = 2 ** 31 - 1;

/**
 * The wait doubles with each failure. It is spread out, so that clients do not return together.
 * @param {number} failures
 */
export function retryDelay(failures) {
  const longest = Math.min(FIRST_RETRY_MS * 2 ** failures, LONGEST_RETRY_MS);
  return longest * (0.5 + Math.random() / 2);
}

/** A sleep that others can end. */
export class Alarm {
  /** @type {Set<() => void>} */
  #sleepers = new Set();
  #signal;

  /** @param {AbortSignal} signal Ends every sleep. */
  constructor(signal) {
    this.#signal = signal;
    signal.addEventListener("abort", () => this.ring());
  }

  /** @returns {Promise<void>} */
  async sleep(ms = LONGEST_TIMER_MS) {
    if (this.#signal.aborted) return;
    return new Promise((resolve) => {
      const wake = () => {
        clearTimeout(timer);
        this.#sleepers.delete(wake);
        resolve();
      };
      const timer = setTimeout(wake, Math.min(ms, LONGEST_TIMER_MS));
      this.#sleepers.add(wake);
    });
  }

  ring() {
    for (const wake of this.#sleepers) wake();
  }
}

/** Named locks within one program. They are given in the order of asking. */
export class Locks {
  /** @type {Map<string, Promise<unknown>>} */
  #last = new Map();

  /**
   * @template Result
   * @param {string} name
   * @param {AbortSignal | null} signal Gives up the wait.
   * @param {() => Promise<Result>} work
   * @returns {Promise<Result>}
   */
  hold(name, signal, work) {
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const giveUp = () => reject(signal?.reason);
      signal?.addEventListener("abort", giveUp);
      const run = async () => {
        signal?.removeEventListener("abort", giveUp);
        signal?.throwIfAborted();
        return work();
      };
      const before = this.#last.get(name) ?? Promise.resolve();
      this.#last.set(name, before.then(run).then(resolve, reject));
    });
  }
}
