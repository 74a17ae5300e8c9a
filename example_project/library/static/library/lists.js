// The queue, and the list of all videos.

import { element, find, tint } from "../board/dom.js";
import { asTime, queuedVideos } from "./playback.js";
import { call } from "./server.js";

/** @import { Row } from "django-fieldspace" */
/** @import { Player, Video } from "./playback.js" */

/** @typedef {{ action: string, sign: string, label: string }} QueueButton */

const ADD = { action: "add_to_queue", sign: "+", label: "Add to the queue" };
const REMOVE = { action: "remove_from_queue", sign: "−", label: "Remove from the queue" };
const MOST_SHOWN = 300;

const queue = find("#queue", HTMLElement);
const library = find("#videos", HTMLElement);
const search = find("#search", HTMLInputElement);

/** @type {Map<Element, string>} What each list shows, as JSON. */
const drawn = new Map();

/** @param {Player} player */
export function drawLists(player) {
  drawList(queue, queuedVideos(player), REMOVE);

  const found = [...player.videos.values()].filter(matchesSearch);
  found.sort((a, b) => (b.last_modified ?? 0) - (a.last_modified ?? 0));
  find("#count", HTMLElement).textContent = String(found.length);
  drawList(library, found.slice(0, MOST_SHOWN), ADD);

  for (const row of [...queue.children, ...library.children]) {
    const isCurrent = row.getAttribute("data-id") === player.playback.current_item_id;
    row.classList.toggle("current", isCurrent);
  }
}

/** @param {Player} player */
export function wireLists(player) {
  search.addEventListener("input", () => drawLists(player));
}

/** @param {Video} video */
function matchesSearch({ title, category }) {
  return `${title} ${category}`.toLowerCase().includes(search.value.toLowerCase());
}

/**
 * A list that has not changed keeps its elements, so that no click or focus is lost.
 * @param {Element} list
 * @param {Row<Video>[]} videos
 * @param {QueueButton} queueButton
 */
function drawList(list, videos, queueButton) {
  const content = JSON.stringify(videos);
  if (drawn.get(list) === content) return;
  drawn.set(list, content);
  list.replaceChildren(...videos.map((video) => rowOf(video, queueButton)));
}

/**
 * @param {Row<Video>} video
 * @param {QueueButton} queueButton
 */
function rowOf({ id, title, category, duration }, { action, sign, label }) {
  const play = element("button", { class: "name", "aria-label": `Play ${title}` }, title);
  play.addEventListener("click", () => call("play", { item_id: id }));
  const small = element("button", { class: "small", "aria-label": label }, sign);
  small.addEventListener("click", () => call(action, { item_id: id }));
  return element(
    "li",
    { "data-id": id, style: tint(category) },
    play,
    element("span", { class: "tag" }, category),
    element("span", { class: "length" }, asTime(duration)),
    small,
  );
}
