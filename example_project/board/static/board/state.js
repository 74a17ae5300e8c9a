// The records, and which of them the user is looking at. Every read here is local.

import { COLLECTIONS } from "./copy.js";

/** @import { Collection, Database, Row } from "django-fieldspace" */

/**
 * The server adds the optional fields, so a record that is not sent yet lacks them.
 * @typedef {{ username: string, can_write: boolean }} Member
 * @typedef {{ name: string, members: Member[] }} Team
 * @typedef {{ team: string, name: string }} Project
 * @typedef {{ team: string, name: string }} Label
 * @typedef {{ task: string, text: string, author_name?: string, created_at?: string }} Comment
 *
 * @typedef {object} Task
 * @property {string} project
 * @property {string} title
 * @property {string} status
 * @property {number} order
 * @property {string[]} labels
 * @property {string[]} [comment_ids]
 * @property {string} [approved_by]
 * @property {string | File | null} [attachment] A File until it is uploaded, and then its URL.
 */

export class Board {
  /** @type {Map<string, "loading" | "here" | Error>} For each project, how its comments stand. */
  #followed = new Map();
  #onChange = () => {};

  /**
   * @param {Database} db
   * @param {string} username
   */
  constructor(db, username) {
    this.db = db;
    this.username = username;
    /** @type {Collection<Team>} */
    this.teams = db.collection("teams");
    /** @type {Collection<Project>} */
    this.projects = db.collection("projects");
    /** @type {Collection<Label>} */
    this.labels = db.collection("labels");
    /** @type {Collection<Task>} */
    this.tasks = db.collection("tasks");
    /** @type {Collection<Comment>} */
    this.comments = db.collection("comments");
  }

  /** @param {() => void} listener Called now, and after each change. */
  subscribe(listener) {
    this.#onChange = listener;
    addEventListener("hashchange", listener);
    addEventListener("storage", listener);
    for (const name of Object.keys(COLLECTIONS)) this.db.collection(name).subscribe(listener);
    this.db.on("status", listener);
    this.db.outbox.subscribe(listener);
  }

  /**
   * Puts a task in the address, after its project, so that it is still open after a reload.
   * @param {string} taskId Empty for none.
   */
  open(taskId) {
    history.replaceState(null, "", `#${this.project?.id}/${taskId}`);
    this.#onChange();
  }

  /**
   * Syncs the comments of the project that shows. They are never released, since that would drop
   * them from the device, where the user expects them offline. The client lets them go 30 days
   * after the project was last opened.
   */
  async followComments() {
    const id = this.project?.id;
    if (!id || this.#followed.has(id)) return;
    this.#followed.set(id, "loading");
    try {
      await this.db.follow("comments", { task__project: id }).ready;
      this.#followed.set(id, "here");
    } catch (error) {
      this.#followed.set(id, /** @type {Error} */ (error));
    }
    this.#onChange();
  }

  get commentsState() {
    return this.#followed.get(this.project?.id ?? "") ?? "loading";
  }

  /** @returns {Row<Project> | undefined} The one in the address, or else the first in the list. */
  get project() {
    const listed = this.sortedTeams().flatMap((team) => this.projectsOf(team.id));
    return listed.find(({ id }) => location.hash.startsWith(`#${id}`)) ?? listed[0];
  }

  get team() {
    return this.teams.get(this.project?.team ?? "");
  }

  /** The open task, unless it has been deleted or has left the project. */
  get task() {
    const task = this.tasks.get(location.hash.split("/")[1] ?? "");
    return task?.project === this.project?.id ? task : undefined;
  }

  get canWrite() {
    return this.canWriteTo(this.project?.id ?? "");
  }

  /** @param {string} id Of a project, or of one of its tasks. */
  projectAt(id) {
    return this.projects.get(this.tasks.get(id)?.project ?? id);
  }

  /**
   * This only hides the controls. The server decides.
   * @param {string} id Of a project or a task.
   */
  canWriteTo(id) {
    const members = this.teams.get(this.projectAt(id)?.team ?? "")?.members ?? [];
    return members.some((member) => member.username === this.username && member.can_write);
  }

  /** The largest first. */
  sortedTeams() {
    return this.teams.all().sort((a, b) => b.members.length - a.members.length || byName(a, b));
  }

  /** @param {string} teamId */
  projectsOf(teamId) {
    const projects = this.projects.all().filter(({ team }) => team === teamId);
    return projects.sort(byName);
  }

  /** @param {string} status */
  column(status) {
    const projectId = this.project?.id;
    const tasks = this.tasks.all().filter((task) => task.project === projectId);
    const column = tasks.filter((task) => task.status === status);
    return column.sort((a, b) => a.order - b.order || a.id.localeCompare(b.id));
  }

  /**
   * The `order` that puts a task before another, with no write to the rest of the column.
   * @param {string} status
   * @param {string} [nextId] Without one, the task goes last.
   */
  orderIn(status, nextId) {
    const column = this.column(status);
    const index = column.findIndex(({ id }) => id === nextId);
    if (index === -1) return (column.at(-1)?.order ?? 0) + 1;
    if (index === 0) return column[0].order - 1;
    return (column[index - 1].order + column[index].order) / 2;
  }

  /** @param {Row<Task>} task */
  labelsOn(task) {
    const labels = task.labels.flatMap((id) => this.labels.get(id) ?? []);
    return labels.sort(byName);
  }

  teamLabels() {
    const teamId = this.team?.id;
    const labels = this.labels.all().filter(({ team }) => team === teamId);
    return labels.sort(byName);
  }

  /** @param {Row<Task>} task */
  commentsOn(task) {
    const comments = this.comments.all().filter((comment) => comment.task === task.id);
    return comments.sort((a, b) => timeOf(a) - timeOf(b));
  }

  /** @param {Row<Task>} task Its comments count even if they are not on this device. */
  countComments(task) {
    const elsewhere = this.commentsState === "here" ? [] : (task.comment_ids ?? []);
    return new Set([...elsewhere, ...this.commentsOn(task).map(({ id }) => id)]).size;
  }
}

/** @param {Task} task One that has left Done needs approving again. */
export function isApproved({ status, approved_by }) {
  return status === "done" && Boolean(approved_by);
}

/**
 * @param {{ name: string }} a
 * @param {{ name: string }} b
 */
function byName(a, b) {
  return a.name.localeCompare(b.name);
}

/** @param {Comment} comment Those that are not sent yet go last. */
function timeOf({ created_at }) {
  return created_at ? Date.parse(created_at) : Number.MAX_SAFE_INTEGER;
}
