// Tells the user what was not saved. A notice stays until it is dismissed.

import { element, find } from "./dom.js";

/** @import { Edit, Rejection } from "django-fieldspace" */
/** @import { Board } from "./state.js" */

/** @type {Record<string, string>} */
const NOUNS = { tasks: "task", comments: "comment", labels: "label" };

/**
 * @param {string} heading
 * @param {string} reason
 * @param {string[]} texts What the user wrote, for them to copy.
 */
export function notify(heading, reason, texts = []) {
  const dismiss = element("button", { class: "plain", "aria-label": "Dismiss" }, "×");
  const notice = element(
    "div",
    { class: "notice" },
    element("div", { class: "row" }, element("b", {}, heading), dismiss),
    element("p", {}, reason),
    ...texts.map((text) => element("blockquote", {}, text)),
  );
  dismiss.addEventListener("click", () => notice.remove());
  find("#notices", HTMLElement).append(notice);
}

/**
 * The client has undone the edit already.
 * @param {Board} board
 * @param {Rejection} rejection
 */
export function showRejection(board, { writes, error }) {
  const texts = writes.map(({ data }) => data.title ?? data.text ?? data.name);
  notify(`Not saved: ${describe(board, writes[0])}`, error.message, texts.filter(Boolean));
}

/** @param {unknown} error */
export function messageOf(error) {
  return error instanceof Error ? error.message : String(error);
}

/**
 * @param {Board} board
 * @param {Edit} edit
 */
function describe(board, { action, collection, id }) {
  if (action === "create") return `your new ${NOUNS[collection]}`;
  const task = board.tasks.get(id);
  const subject = task ? `“${task.title}”` : `a ${NOUNS[collection]}`;
  return action === "delete" ? `your deletion of ${subject}` : `your change to ${subject}`;
}
