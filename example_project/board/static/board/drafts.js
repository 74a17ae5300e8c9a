// Keeps what is being typed, for the task or project that it is about, until it is sent.

import * as storage from "./storage.js";

/**
 * @typedef {object} Draft
 * @property {string} id Of the task or project.
 * @property {string} name Its title or name when the typing began.
 * @property {string} text
 */

/** A text box that has a draft for each record. */
export class DraftBox {
  #record = { id: "", name: "" };
  #saved = "";
  #input;

  /** @param {HTMLInputElement | HTMLTextAreaElement} input No other box has its `name`. */
  constructor(input) {
    this.#input = input;
    input.addEventListener("input", () => {
      const draft = { ...(this.draft ?? this.#record), text: input.value };
      storage.set(this.#key, draft.text === this.#saved ? undefined : draft);
    });
  }

  /** @returns {Draft | undefined} */
  get draft() {
    return storage.get(this.#key);
  }

  /**
   * @param {{ id: string, title?: string, name?: string } | undefined} record
   * @param {string} saved What the box holds while there is no draft.
   */
  show(record, saved = "") {
    this.#record = { id: record?.id ?? "", name: record?.title ?? record?.name ?? "" };
    this.#saved = saved;
    const text = this.draft?.text ?? saved;
    if (this.#input.value !== text) this.#input.value = text;
  }

  clear() {
    storage.set(this.#key, undefined);
  }

  get #key() {
    return `draft ${this.#record.id} ${this.#input.name}`;
  }
}

/** @returns {(Draft & { key: string })[]} */
export function allDrafts() {
  return storage.list("draft").map((key) => ({ key, ...storage.get(key) }));
}
