// Says whether the page is online and what it has yet to send.

import { find } from "./dom.js";

/** @import { Connection, Status } from "django-fieldspace" */

/** @type {Record<Connection, string>} */
const NAMES = {
  connecting: "Connecting",
  live: "Online",
  polling: "Online, polling",
  offline: "Offline",
  unauthorized: "Logged out",
  caller_changed: "Stopped",
  closed: "Stopped",
};

/** @type {Partial<Record<Connection, string>>} What does not pass by itself. */
const STOPS = {
  unauthorized: "Your login has ended. Your unsent edits wait until you log in again.",
  caller_changed: "Someone else has logged in. Your unsent edits wait until you are back.",
  closed: "You have logged out.",
};

/** @param {Status} status */
export function showConnection({ connection, unsent, error }) {
  const pill = find("#connection", HTMLElement);
  pill.textContent = NAMES[connection];
  pill.dataset.connection = connection;
  pill.title = error?.message ?? "";
  find("#unsent", HTMLElement).textContent = unsent ? unsentEdits(unsent) : "";
  stop(STOPS[connection] ?? "");
}

/** @param {string} reason Shown in place of the board. Empty brings the board back. */
export function stop(reason) {
  find("#stopped span", HTMLElement).textContent = reason;
  find("#stopped", HTMLElement).hidden = !reason;
  find("#work", HTMLElement).hidden = Boolean(reason);
  find("#outbox", HTMLElement).hidden = Boolean(reason);
  find("#notices", HTMLElement).hidden = Boolean(reason);
}

/** @param {number} count */
function unsentEdits(count) {
  return count === 1 ? "1 unsent edit" : `${count} unsent edits`;
}
