// What is playing, and where it has got to.

/** @import { Row } from "django-fieldspace" */

/**
 * @typedef {{ title: string, category: string, duration: number }} Video
 *
 * @typedef {object} Playback The state's section. It is empty until a video is chosen.
 * @property {string} [status]
 * @property {string} [current_item_id]
 * @property {number} [duration_seconds]
 * @property {number} [position_seconds]
 * @property {number} [as_of] When it was at that position, in Unix seconds.
 *
 * @typedef {object} Player
 * @property {Map<string, Row<Video>>} videos By id.
 * @property {Playback} playback
 * @property {string[]} queue Ids. A video may have been deleted since.
 */

/** @param {Playback} playback */
export function positionOf({ status, as_of, position_seconds = 0, duration_seconds = 0 }) {
  let position = position_seconds;
  if (status === "playing" && as_of) position += Math.max(Date.now() / 1000 - as_of, 0);
  return Math.floor(Math.min(position, duration_seconds));
}

/** @param {Playback} playback */
export function hasEnded(playback) {
  return playback.status === "playing" && positionOf(playback) >= (playback.duration_seconds ?? 0);
}

/** @param {Player} player */
export function queuedVideos({ queue, videos }) {
  return queue.flatMap((id) => videos.get(id) ?? []);
}

/** @param {number} seconds */
export function asTime(seconds) {
  const minutes = Math.floor(seconds / 60);
  const rest = String(Math.floor(seconds % 60));
  return `${minutes}:${rest.padStart(2, "0")}`;
}
