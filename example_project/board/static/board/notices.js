// Tells the user of failures that left nothing in the outbox, and of drafts that cannot be sent.
// A notice stays until it is dismissed.

import { element, fill, find, idAt } from "./dom.js";
import { allDrafts } from "./drafts.js";
import * as storage from "./storage.js";

/** @import { Board } from "./state.js" */

const list = find("#notices", HTMLElement);

/**
 * @param {string} heading
 * @param {string} reason
 * @param {string} text What the user wrote, for them to copy.
 */
export function notify(heading, reason, text = "") {
  storage.set(`notice ${reason} ${text}`, { heading, reason, text });
}

/** @param {Board} board */
export function drawNotices(board) {
  const notices = storage.list("notice").map((key) => entry(key, storage.get(key)));
  for (const { key, id, name, text } of allDrafts()) {
    if (board.canWriteTo(id)) continue;
    const reason = board.projectAt(id)
      ? `You may no longer edit “${name}”.`
      : `“${name}” has been deleted, or you can no longer see it.`;
    notices.push(entry(key, { heading: "Not sent: what you were typing", reason, text }));
  }
  fill(list, notices);
}

export function wireNotices() {
  list.addEventListener("click", ({ target }) => {
    if (idAt(target)) storage.set(idAt(target), undefined);
  });
}

/** @param {unknown} error */
export function messageOf(error) {
  return error instanceof Error ? error.message : String(error);
}

/**
 * @param {string} key
 * @param {{ heading: string, reason: string, text: string }} notice
 */
function entry(key, { heading, reason, text }) {
  return element(
    "div",
    { class: "notice" },
    element("b", {}, heading),
    element("p", {}, reason),
    text && element("blockquote", {}, text),
    element("div", { class: "row" }, element("button", { "data-id": key }, "Dismiss")),
  );
}
