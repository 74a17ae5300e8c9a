// The panel of one task: its title, status, approval, labels and comments.

import { drawAttachment, wireAttachment } from "./attachment.js";
import { element, fill, find, focusOn, idAt, tint } from "./dom.js";
import { DraftBox } from "./drafts.js";
import { TextForm, save } from "./forms.js";
import { isApproved } from "./state.js";

/** @import { Row, Values } from "django-fieldspace" */
/** @import { Board, Comment, Task } from "./state.js" */

const panel = find("#task", HTMLElement);
const title = find("#title", HTMLTextAreaElement);
const titleBox = new DraftBox(title);
const saveButton = find("#save-title", HTMLElement);
const status = find("#status", HTMLSelectElement);
const approve = find("#approve", HTMLElement);
const labels = find("#labels", HTMLElement);
const newLabel = new TextForm(find("#new-label", HTMLFormElement));
const comments = find("#comments", HTMLElement);
const newComment = new TextForm(find("#new-comment", HTMLFormElement));

const TIME = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });

/** @param {Board} board */
export function drawDetails(board) {
  const { task, canWrite } = board;
  titleBox.show(canWrite ? task : undefined, task?.title);
  newLabel.show(task);
  newComment.show(task);
  drawAttachment(board, task);
  panel.hidden = !task;
  if (!task) return;
  saveButton.hidden = !titleBox.draft;
  title.readOnly = !canWrite;
  status.value = task.status;
  status.disabled = !canWrite;
  approve.hidden = isApproved(task);
  find("#approval", HTMLElement).textContent = approve.hidden
    ? `Approved by ${task.approved_by}`
    : "";
  drawLabels(board, task);
  const entries = board.commentsOn(task).map((comment) => entry(board, comment));
  fill(comments, entries);
  find("#comments-note", HTMLElement).textContent = noteOnComments(board);
}

/** @param {Board} board */
export function wireDetails(board) {
  /** @param {Values<Task>} values */
  const update = (values) => save(board.tasks.update(board.task?.id ?? "", values));

  wireTitle(board);
  status.addEventListener("change", () => {
    update({ status: status.value, order: board.orderIn(status.value) });
  });
  approve.addEventListener("click", () => {
    // The server's action does the work. Until it has, the task shows these values.
    const optimistic = { status: "done", approved_by: board.username };
    save(board.tasks.call(board.task?.id ?? "", "approve", {}, { optimistic }));
  });
  labels.addEventListener("click", ({ target }) => {
    const id = idAt(target);
    if (!id) return;
    const chosen = new Set(board.task?.labels);
    if (!chosen.delete(id)) chosen.add(id);
    update({ labels: [...chosen] });
  });
  newLabel.onSubmit((name) => addLabel(board, name));
  wireAttachment(board);

  newComment.onSubmit((text) => board.comments.create({ task: board.task?.id, text }));
  comments.addEventListener("click", ({ target }) => {
    if (idAt(target)) save(board.comments.delete(idAt(target)));
  });

  find("#delete", HTMLElement).addEventListener("click", () => {
    const { task } = board;
    if (!task || !confirm(`Delete “${task.title}”?`)) return;
    save(board.tasks.delete(task.id, { base: task }));
  });
  find("#close", HTMLElement).addEventListener("click", () => close(board));
  addEventListener("keydown", ({ key }) => {
    if (key === "Escape") close(board);
  });
}

/** @param {Board} board */
function close(board) {
  const { task } = board;
  if (!task) return;
  saveTitle(board);
  board.open("");
  focusOn(task.id);
}

/** @param {Board} board */
function wireTitle(board) {
  title.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" || event.isComposing) return;
    event.preventDefault();
    title.blur();
  });
  title.addEventListener("blur", () => {
    // It is still the active element if the window lost the focus, and may be closing.
    if (document.activeElement !== title) saveTitle(board);
  });
  saveButton.addEventListener("click", () => saveTitle(board));
}

/**
 * The base is the title as it was when the typing began, so a rename meanwhile is a conflict.
 * @param {Board} board
 */
function saveTitle(board) {
  const { draft } = titleBox;
  if (!draft) return;
  const text = draft.text.trim();
  save(board.tasks.update(draft.id, { title: text }, { base: { title: draft.name } }), text);
  titleBox.clear();
}

/**
 * A new label and its place on the task are saved together, or not at all.
 * @param {Board} board
 * @param {string} name
 */
async function addLabel(board, name) {
  const { task, team } = board;
  if (!task || !team) return;
  const existing = board.teamLabels().find((label) => label.name === name);
  await board.db.transaction((tx) => {
    const { id } = existing ?? tx.collection("labels").create({ team: team.id, name });
    tx.collection("tasks").update(task.id, { labels: [...new Set([...task.labels, id])] });
  });
}

/**
 * @param {Board} board
 * @param {Row<Task>} task
 */
function drawLabels(board, task) {
  const offered = board.canWrite ? board.teamLabels() : board.labelsOn(task);
  const buttons = offered.map(({ id, name }) => {
    const isOn = task.labels.includes(id);
    const attributes = { class: "label", style: tint(name), "data-id": id, "aria-pressed": isOn };
    const button = element("button", attributes, name);
    button.toggleAttribute("disabled", !board.canWrite);
    return button;
  });
  fill(labels, buttons);
}

/** @param {Board} board */
function noteOnComments({ commentsState: state, db }) {
  if (state === "here") return "";
  if (state !== "loading") return `This project’s comments could not be loaded. ${state.message}`;
  if (db.status.connection !== "offline") return "Loading…";
  return "This project’s comments are not on this device yet. They load when you are online.";
}

/**
 * @param {Board} board
 * @param {Row<Comment>} comment
 */
function entry(board, { id, text, author_name = board.username, created_at }) {
  const time = created_at ? TIME.format(new Date(created_at)) : "Not sent yet";
  const heading = element(
    "div",
    { class: "row" },
    element("b", {}, author_name),
    element("span", { class: "hint" }, time),
  );
  if (author_name === board.username) {
    heading.append(element("button", { class: "plain writes", "data-id": id }, "Delete"));
  }
  return element("li", {}, heading, element("p", {}, text));
}
