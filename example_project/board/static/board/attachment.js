// The open task's attachment. Once it has been chosen or shown here, it also opens offline.

import { find } from "./dom.js";
import { save } from "./forms.js";

/** @import { FieldSpaceError, Row } from "django-fieldspace" */
/** @import { Board, Task } from "./state.js" */

const link = find("#attachment", HTMLAnchorElement);
const preview = find("#preview", HTMLImageElement);
const note = find("#attachment-note", HTMLElement);
const picker = find("#file", HTMLInputElement);
const detach = find("#detach", HTMLElement);

/** @type {{ file?: Task["attachment"], failedWhile?: string }} What shows, or is on its way. */
let shown = {};

/**
 * @param {Board} board
 * @param {Row<Task> | undefined} task
 */
export async function drawAttachment(board, task) {
  const file = task?.attachment;
  const { connection } = board.db.status;
  const shouldRetry = shown.failedWhile && shown.failedWhile !== connection;
  if (file === shown.file && !shouldRetry) return;
  const mine = (shown = /** @type {typeof shown} */ ({ file }));

  URL.revokeObjectURL(link.href);
  link.removeAttribute("href");
  link.textContent = link.download = file ? nameOf(file) : "None";
  preview.hidden = true;
  detach.hidden = !file;
  note.textContent = file ? "Loading…" : "";
  if (!task || !file) return;

  try {
    const bytes = await board.tasks.file(task.id, "attachment");
    if (shown === mine) offer(bytes, typeof file === "string" ? "" : "Not sent yet");
  } catch (error) {
    if (shown !== mine) return;
    const { code, details, message } = /** @type {FieldSpaceError} */ (error);
    if (code === "cache_full") return offer(details.file, "There is no room to keep it offline.");
    shown.failedWhile = connection;
    note.textContent = code === "not_cached" ? "It is not on this device yet." : message;
  }
}

/** @param {Board} board */
export function wireAttachment(board) {
  /** @type {Row<Task> | undefined} The task as it was when the file dialog opened. */
  let pickingFor;
  picker.addEventListener("click", () => (pickingFor = board.task));
  picker.addEventListener("change", () => {
    const base = pickingFor ?? board.task;
    const attachment = picker.files?.[0];
    if (base && attachment) save(board.tasks.update(base.id, { attachment }, { base }));
    pickingFor = undefined;
    picker.value = "";
  });
  detach.addEventListener("click", () => {
    save(board.tasks.update(board.task?.id ?? "", { attachment: null }));
  });
  preview.addEventListener("load", () => (preview.hidden = !link.href));
}

/**
 * A blob's URL has this site's origin, so an HTML or SVG file that opened there would run as the
 * user. With this type a browser only ever saves it, and an <img> still shows a photograph.
 * @param {Blob} bytes
 * @param {string} remark
 */
function offer(bytes, remark) {
  const inert = new Blob([bytes], { type: "application/octet-stream" });
  link.href = preview.src = URL.createObjectURL(inert);
  note.textContent = remark;
}

/** @param {string | File} file */
function nameOf(file) {
  if (typeof file !== "string") return file.name;
  return decodeURIComponent(new URL(file, location.href).pathname.split("/").at(-1) ?? "");
}
