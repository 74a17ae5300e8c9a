// Opens the user's copy of the board, and settles the conflicts that need not trouble them.

import { connect } from "django-fieldspace";

/** @import { Conflict } from "django-fieldspace" */

export const COLLECTIONS = {
  teams: {},
  projects: {},
  labels: {},
  tasks: {},
  comments: { onDemand: true },
};

/** With the user's id, their own copy opens at once, whatever the network does. */
export function openCopy() {
  const { user } = document.body.dataset;
  return connect({ url: "/api", collections: COLLECTIONS, user, onConflict });
}

/**
 * Gives the value to keep. With none, the edit is rejected, and the user decides.
 * @param {Conflict} conflict
 */
function onConflict({ action, field, base, mine, theirs }) {
  if (field === "order") return mine;
  if (field === "labels" && action === "update") {
    return [...without(theirs, without(base, mine)), ...without(mine, [...base, ...theirs])];
  }
  // Only a new comment stands in the way of deleting a task.
  if (field === "comment_ids" && !without(theirs, base).length) return theirs;
  return undefined;
}

/**
 * @param {string[]} ids
 * @param {string[]} others
 */
function without(ids, others) {
  return ids.filter((id) => !others.includes(id));
}
