// Turns what the user does into edits.

import { find } from "./dom.js";
import { messageOf, notify } from "./notices.js";

/**
 * An edit fails at once only if it cannot be put in the outbox. The server's no comes later.
 * @param {Promise<unknown>} edit
 * @param {string[]} texts What the user wrote.
 */
export function save(edit, ...texts) {
  edit.catch((error) => notify("Not saved", messageOf(error), texts));
}

/**
 * @param {HTMLFormElement} form It has one input.
 * @param {(text: string) => Promise<unknown>} edit
 */
export function onText(form, edit) {
  const input = find("input", HTMLInputElement, form);
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    const text = input.value.trim();
    if (!text) return;
    input.value = "";
    save(edit(text), text);
  });
}
