// The columns of tasks: drawing them, adding to them, and dragging between them.

import { element, fill, find, idAt, tint } from "./dom.js";
import { allDrafts } from "./drafts.js";
import { TextForm, save } from "./forms.js";
import { isApproved } from "./state.js";

/** @import { Row } from "django-fieldspace" */
/** @import { Board, Task } from "./state.js" */

const DRAGGED = "application/x-task";

const columns = Array.from(document.querySelectorAll("section"), (section) => ({
  section,
  status: section.dataset.status ?? "",
  list: find("ol", HTMLElement, section),
  form: new TextForm(find("form", HTMLFormElement, section)),
}));

/** @param {Board} board */
export function drawColumns(board) {
  const drafted = new Set(allDrafts().map(({ id }) => id));
  for (const { section, status, list, form } of columns) {
    const cards = board.column(status).map((task) => {
      return element("li", {}, card(board, task, drafted.has(task.id)));
    });
    form.show(board.project);
    fill(list, cards);
    find(".count", HTMLElement, section).textContent = String(cards.length);
  }
}

/** @param {Board} board */
export function wireColumns(board) {
  /** @type {Row<Task> | undefined} The task as it was when it was picked up. */
  let dragged;
  for (const { section, status, list, form } of columns) {
    form.onSubmit((title) => {
      const order = board.orderIn(status);
      return board.tasks.create({ project: board.project?.id, title, status, order, labels: [] });
    });
    list.addEventListener("click", ({ target }) => {
      if (!idAt(target)) return;
      board.open(idAt(target));
      find("#task", HTMLElement).focus();
    });

    list.addEventListener("dragstart", ({ dataTransfer, target }) => {
      dragged = board.tasks.get(idAt(target));
      dataTransfer?.setData(DRAGGED, idAt(target));
    });
    section.addEventListener("dragover", (event) => {
      if (!event.dataTransfer?.types.includes(DRAGGED)) return;
      event.preventDefault();
      section.classList.add("target");
    });
    section.addEventListener("dragleave", () => section.classList.remove("target"));
    section.addEventListener("drop", (event) => {
      section.classList.remove("target");
      const id = event.dataTransfer?.getData(DRAGGED);
      const nextId = idBelow(list, event.clientY);
      if (!id || id === nextId) return;
      event.preventDefault();
      const base = dragged?.id === id ? dragged : undefined;
      save(board.tasks.update(id, { status, order: board.orderIn(status, nextId) }, { base }));
    });
  }
}

/**
 * @param {Board} board
 * @param {Row<Task>} task
 * @param {boolean} hasDraft
 */
function card(board, task, hasDraft) {
  const labels = board.labelsOn(task).map(({ name }) => {
    return element("span", { class: "label", style: tint(name) }, name);
  });
  const comments = board.countComments(task);
  const facts = [];
  if (comments) facts.push(comments === 1 ? "1 comment" : `${comments} comments`);
  if (task.attachment) facts.push("1 file");
  if (isApproved(task)) facts.push("Approved");
  if (hasDraft) facts.push("Draft");
  if (board.tasks.state(task.id) !== "synced") facts.push("Not sent yet");

  const attributes = {
    class: task.last_modified ? "card" : "card new",
    "data-id": task.id,
    "aria-current": task.id === board.task?.id,
    draggable: board.canWrite,
  };
  return element(
    "button",
    attributes,
    element("span", { class: "title" }, task.title),
    element("span", { class: "labels" }, ...labels),
    element("span", { class: "hint" }, facts.join(" · ")),
  );
}

/**
 * The first task whose middle is below the pointer.
 * @param {Element} list
 * @param {number} y
 */
function idBelow(list, y) {
  const below = [...list.querySelectorAll(".card")].find((one) => {
    const { top, height } = one.getBoundingClientRect();
    return top + height / 2 > y;
  });
  return idAt(below ?? null);
}
