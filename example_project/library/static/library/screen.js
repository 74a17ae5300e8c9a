// The current video, and the controls below it.

import { find, tint } from "../board/dom.js";
import { asTime, hasEnded, positionOf, queuedVideos } from "./playback.js";
import { call } from "./server.js";

/** @import { Player } from "./playback.js" */

const screen = find("#screen", HTMLElement);
const toggle = find("#toggle", HTMLButtonElement);
const next = find("#next", HTMLButtonElement);
const seek = find("#seek", HTMLInputElement);

/** @param {Player} player */
export function drawScreen(player) {
  const { status = "", current_item_id = "" } = player.playback;
  const current = player.videos.get(current_item_id);
  find("#title", HTMLElement).textContent = current?.title ?? "Choose a video";
  find("#category", HTMLElement).textContent = current?.category ?? "";
  screen.style.cssText = current ? tint(current.category) : "";
  screen.dataset.status = status;
  toggle.textContent = status === "playing" ? "Pause" : "Play";
  next.disabled = queuedVideos(player).length === 0;
  drawPosition(player);
}

/** @param {Player} player */
export function wireScreen(player) {
  toggle.addEventListener("click", () => {
    call(player.playback.status === "playing" ? "pause" : "play");
  });
  seek.addEventListener("change", () => call("seek", { position_seconds: seek.valueAsNumber }));
  next.addEventListener("click", () => call("next"));
  setInterval(() => drawPosition(player), 250);
  finishWhenDue(player);
}

/**
 * The server runs no timer, so each page tells it when a video has ended. It acts on that once.
 * @param {Player} player
 */
async function finishWhenDue(player) {
  if (hasEnded(player.playback)) await call("finish");
  setTimeout(finishWhenDue, 1000, player);
}

/** @param {Player} player */
function drawPosition({ playback }) {
  const position = positionOf(playback);
  const duration = playback.duration_seconds ?? 0;
  seek.max = String(duration);
  const isDragged = seek.matches(":active");
  if (!isDragged) seek.valueAsNumber = position;
  find("#clock", HTMLElement).textContent = `${asTime(position)} / ${asTime(duration)}`;
}
