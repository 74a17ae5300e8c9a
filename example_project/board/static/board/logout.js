// Logs out, and only then erases the user's board from this device, where it is not encrypted.
// The player's page uses this too.

import { openCopy } from "./copy.js";
import { find } from "./dom.js";
import { csrfToken, loggedInUser } from "./login.js";
import { forgetPage } from "./offline.js";
import * as storage from "./storage.js";

/** @import { Database } from "django-fieldspace" */

const PATIENCE_MS = 20_000;

/**
 * @param {(message: string) => void} showProblem
 * @param {Database} [db] The board's copy, if the page has it open.
 */
export function wireLogout(showProblem, db) {
  const form = find("#logout", HTMLFormElement);
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    const isSomeoneElse = loggedInUser() && loggedInUser() !== document.body.dataset.user;
    if (isSomeoneElse) return location.reload();
    // A copy that is stored opens with no server. So if this fails, there is none to erase.
    const copy = db ?? (await openCopy().catch(() => undefined));
    await logOut(form.action, copy).catch((error) => showProblem(error.message));
    if (!db) await copy?.close();
  });
}

/**
 * @param {string} url
 * @param {Database | undefined} copy
 */
async function logOut(url, copy) {
  const hasUnsent = copy?.outbox.list().length || storage.list("draft").length;
  if (hasUnsent && !confirm("Log out, and lose what you have not sent from the board?")) return;

  const headers = { "X-CSRFToken": csrfToken() };
  const signal = AbortSignal.timeout(PATIENCE_MS);
  const response = await fetch(url, { method: "POST", headers, signal }).catch(() => undefined);
  if (!response?.ok) throw new Error("Logging out needs the server. Try again when it is back.");

  storage.erase();
  await forgetPage();
  await copy?.close({ forget: true }).catch((error) => {
    throw new Error(`You are logged out, but your board is still on this device. ${error.message}`);
  });
  location.assign(response.url);
}
