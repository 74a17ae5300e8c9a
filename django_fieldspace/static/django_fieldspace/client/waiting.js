// Ways for one task to wait for another, or for the time to try again.

const FIRST_RETRY_MS = 250;
const LONGEST_RETRY_MS = 30_000;
const LONGEST_TIMER_MS = 2 ** 31 - 1;

/**
 * Return a wait that doubles with each failure, spread out so that clients do not return together.
 * @param {number} failures
 * @param {number} most
 */
export function retryDelay(failures, most = LONGEST_RETRY_MS) {
  const longest = Math.min(FIRST_RETRY_MS * 2 ** failures, most);
  return longest * (0.5 + Math.random() / 2);
}

/** @type {WeakMap<AbortSignal, unknown>} React Native's signals do not keep a reason. */
const reasons = new WeakMap();

/**
 * Abort for a reason, which `reasonOf()` gives back. The first reason stays.
 * @param {AbortController} controller
 * @param {unknown} reason
 */
export function abort(controller, reason) {
  if (controller.signal.aborted) return;
  reasons.set(controller.signal, reason);
  controller.abort(reason);
}

/**
 * Return why a signal was aborted, or undefined if it was not.
 * @param {AbortSignal} signal
 * @returns {any}
 */
export function reasonOf(signal) {
  if (!signal.aborted) return undefined;
  return reasons.get(signal) ?? signal.reason ?? new Error("It was aborted.");
}

/** @param {AbortSignal | null} [signal] */
export function throwIfAborted(signal) {
  if (signal?.aborted) throw reasonOf(signal);
}

/** @type {WeakMap<AbortSignal, Set<() => void>>} */
const abortListeners = new WeakMap();

/**
 * Listen for an abort, and return a function that stops. Node warns of a signal's 11th listener.
 * @param {AbortSignal} signal
 * @param {() => void} listener
 */
export function onAbort(signal, listener) {
  const listeners = abortListeners.get(signal) ?? new Set();
  if (!abortListeners.has(signal)) {
    abortListeners.set(signal, listeners);
    signal.addEventListener("abort", () => listeners.forEach((one) => one()));
  }
  listeners.add(listener);
  return () => void listeners.delete(listener);
}

/** A sleep that others can end. */
export class Sleeper {
  /** @type {Set<() => void>} */
  #sleepers = new Set();
  #signal;

  /** @param {AbortSignal} signal Ends every sleep. */
  constructor(signal) {
    this.#signal = signal;
    onAbort(signal, () => this.wake());
  }

  /** @returns {Promise<void>} */
  async sleep(ms = LONGEST_TIMER_MS) {
    if (this.#signal.aborted) return;
    return new Promise((resolve) => {
      const end = () => {
        clearTimeout(timer);
        this.#sleepers.delete(end);
        resolve();
      };
      const timer = setTimeout(end, Math.min(ms, LONGEST_TIMER_MS));
      this.#sleepers.add(end);
    });
  }

  wake() {
    for (const end of this.#sleepers) end();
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
      throwIfAborted(signal);
      const stopListening = signal && onAbort(signal, () => reject(reasonOf(signal)));
      const run = async () => {
        stopListening?.();
        throwIfAborted(signal);
        return work();
      };
      const before = this.#last.get(name) ?? Promise.resolve();
      this.#last.set(name, before.then(run).then(resolve, reject));
    });
  }
}
