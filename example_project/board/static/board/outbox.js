// Lists the edits that the server does not have, each with Retry and Discard.
// The list is the client's own outbox, so it is there again after a reload.

import { element, fill, find, idAt } from "./dom.js";
import { save } from "./forms.js";

/** @import { Edit, FieldSpaceError, Fields, OutboxItem } from "django-fieldspace" */
/** @import { Board } from "./state.js" */

/** @type {Record<string, string>} */
const NOUNS = { tasks: "task", comments: "comment", labels: "label" };
/** @type {Record<string, string>} */
const FIELDS = {
  order: "place",
  label_names: "labels",
  approved_by: "approval",
  comment_ids: "comments",
};
const HEADINGS = { waiting: "Waiting", held: "Not sent yet", rejected: "Not saved" };
const HELD = "This one keeps failing, and will be tried again. Your other edits go on.";

const panel = find("#outbox", HTMLDetailsElement);
/** How many edits needed the user when the list was last drawn. One more opens it. */
let troubledBefore = 0;

/** @param {Board} board */
export function drawOutbox(board) {
  const items = board.db.outbox.list();
  const troubled = items.filter(({ state }) => state !== "waiting");
  const waiting = items.filter(({ state }) => state === "waiting");
  if (troubled.length > troubledBefore) panel.open = true;
  troubledBefore = troubled.length;
  find("summary", HTMLElement, panel).textContent = summaryOf(troubled.length, waiting.length);
  const entries = [...troubled, ...waiting].map((item) => entry(board, item));
  fill(find("ol", HTMLElement, panel), entries);
}

/** @param {Board} board */
export function wireOutbox({ db }) {
  panel.addEventListener("click", ({ target }) => {
    if (!(target instanceof HTMLButtonElement)) return;
    if (target.name === "retry") save(db.outbox.retry(idAt(target)));
    if (target.name === "discard") save(db.outbox.discard(idAt(target)));
  });
}

/**
 * @param {number} troubled
 * @param {number} waiting
 */
function summaryOf(troubled, waiting) {
  const parts = [];
  if (troubled) parts.push(troubled === 1 ? "1 edit needs you." : `${troubled} edits need you.`);
  if (waiting) parts.push(waiting === 1 ? "1 edit is waiting." : `${waiting} edits are waiting.`);
  return parts.join(" ") || "All your edits are saved.";
}

/**
 * @param {Board} board
 * @param {OutboxItem} item
 */
function entry(board, { id, state, writes, error }) {
  const texts = writes.map(
    ({ data }) => data.title ?? data.text ?? data.name ?? data.attachment?.name,
  );
  return element(
    "li",
    { class: `notice ${state}`, "data-id": id },
    element("b", {}, `${HEADINGS[state]}: ${describe(board, writes[0])}`),
    ...(error ? [element("p", {}, state === "held" ? HELD : reason(error))] : []),
    ...texts.filter(Boolean).map((text) => element("blockquote", {}, text)),
    element(
      "div",
      { class: "row" },
      element("button", { name: "retry" }, "Retry"),
      element("button", { name: "discard", class: "plain" }, "Discard"),
    ),
  );
}

/**
 * @param {Board} board
 * @param {Edit} edit
 */
function describe(board, { action, collection, id, data }) {
  if (action === "create") return `your new ${NOUNS[collection]}`;
  const task = board.tasks.get(id);
  const subject = task ? `“${task.title}”` : `a ${NOUNS[collection]}`;
  if (action === "delete") return `your deletion of ${subject}`;
  if (action === "call") return `your approval of ${subject}`;
  if (data.status) return `your move of ${subject} to ${columnName(data.status)}`;
  return `your change to the ${namesOf(Object.keys(data))} of ${subject}`;
}

/** @param {FieldSpaceError} error */
function reason({ code, message, details }) {
  if (code === "edit_conflict") {
    const change = theirChange(details.conflicts, details.existing);
    return `Someone else ${change}. Retry to go ahead anyway.`;
  }
  if (code === "not_found") return "It has been deleted, or you can no longer see it.";
  if (code === "dependency_rejected") return "It belongs to something new that was not saved.";
  if (code === "payload_too_large") return "It is too large.";
  if (details.fields?.task) return "Its task has been deleted, or you can no longer see it.";
  if (details.fields?.project) return "Its project has been deleted, or you can no longer see it.";
  return details.fields ? Object.values(details.fields).flat().join(" ") : message;
}

/**
 * @param {string[]} fields
 * @param {Fields} theirs
 */
function theirChange(fields, theirs) {
  if (fields.join() === "status") return `moved it to ${columnName(theirs.status)}`;
  if (fields.join() === "comment_ids") return "commented on it";
  return `changed its ${namesOf(fields)}`;
}

/** @param {string} status */
function columnName(status) {
  return find(`[data-status="${status}"]`, HTMLElement).getAttribute("aria-label");
}

/** @param {string[]} fields */
function namesOf(fields) {
  return [...new Set(fields.map((name) => FIELDS[name] ?? name))].join(" and ");
}
