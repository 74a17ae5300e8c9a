// The list of teams and their projects, and the heading of the one that is shown.

import { element, fill, find } from "./dom.js";

/** @import { Board, Member } from "./state.js" */

/** @param {Board} board */
export function drawProjects(board) {
  const { project, team } = board;
  const entries = [];
  for (const { id: teamId, name } of board.sortedTeams()) {
    entries.push(element("h3", {}, name));
    for (const { id, name } of board.projectsOf(teamId)) {
      const attributes = { href: `#${id}`, "data-id": id, "aria-current": id === project?.id };
      entries.push(element("a", attributes, name));
    }
  }
  fill(find("#projects", HTMLElement), entries);

  find("#no-projects", HTMLElement).hidden = Boolean(project);
  find("#project", HTMLElement).hidden = !project;
  find("#project-name", HTMLElement).textContent = project?.name ?? "";
  find("#members", HTMLElement).textContent = team?.members.map(nameOf).join(", ") ?? "";
}

/** @param {Member} member */
function nameOf({ username, can_write }) {
  return can_write ? username : `${username} (read-only)`;
}
