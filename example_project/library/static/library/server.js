// Finds the server's capabilities in its manifest, and calls its actions.

import { find } from "../board/dom.js";
import { csrfToken } from "../board/login.js";

/** @import { StateCapability } from "./follow.js" */

const response = await fetch("/.well-known/fieldspace.json", { cache: "no-cache" });
const manifest = await response.json();

/** @type {{ id: string, endpoint: string }[]} */
const capabilities = manifest.capabilities;

export const stateCapability = /** @type {StateCapability & { id: string }} */ (
  capability("state")
);

/**
 * The reply is read only for its error. What the action did comes back live.
 * @param {string} action
 * @param {Record<string, string | number>} parameters
 */
export async function call(action, parameters = {}) {
  const { endpoint } = capability(action);
  const headers = { "Content-Type": "application/json", "X-CSRFToken": csrfToken() };
  const body = JSON.stringify(parameters);
  try {
    const answer = await fetch(endpoint, { method: "POST", headers, body });
    const reply = await answer.json();
    showProblem(reply.success ? "" : reply.error.message);
  } catch {
    showProblem("That did not reach the server.");
  }
}

/** @param {string} message Empty clears it. */
export function showProblem(message) {
  find("#problem", HTMLElement).textContent = message;
}

/** @param {string} id */
function capability(id) {
  const found = capabilities.find((item) => item.id === id);
  if (found) return found;
  throw new Error(`The manifest has no capability named ${id}.`);
}
