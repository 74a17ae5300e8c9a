// Turns what the user does into edits.

import { find } from "./dom.js";
import { DraftBox } from "./drafts.js";
import { messageOf, notify } from "./notices.js";

/**
 * An edit fails at once only if it cannot be put in the outbox. The server's no comes later.
 * @param {Promise<unknown>} edit
 * @param {string} text What the user wrote.
 */
export function save(edit, text = "") {
  edit.catch((error) => notify("Not saved", messageOf(error), text));
}

/** A form that has one input. */
export class TextForm extends DraftBox {
  #form;

  /** @param {HTMLFormElement} form */
  constructor(form) {
    super(find("input", HTMLInputElement, form));
    this.#form = form;
  }

  /** @param {(text: string) => Promise<unknown>} edit */
  onSubmit(edit) {
    this.#form.addEventListener("submit", (event) => {
      event.preventDefault();
      const text = this.draft?.text.trim();
      if (text) save(edit(text), text);
      this.clear();
    });
  }
}
