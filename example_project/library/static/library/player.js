// The player's page: follows the state and the videos, and draws it again when either changes.

import { connect } from "django-fieldspace";

import { find } from "../board/dom.js";
import { loggedInUser } from "../board/login.js";
import { wireLogout } from "../board/logout.js";
import { followState } from "./follow.js";
import { drawLists, wireLists } from "./lists.js";
import { drawScreen, wireScreen } from "./screen.js";
import { showProblem, stateCapability } from "./server.js";

/** @import { Collection, Connection } from "django-fieldspace" */
/** @import { Playback, Player, Video } from "./playback.js" */

/** @typedef {{ playback?: Playback, queue?: { items?: string[] } }} State */

/** @type {Partial<Record<Connection, string>>} */
const NAMES = { live: "Live", polling: "Polling", offline: "Offline", unauthorized: "Logged out" };

/** @type {Player} */
const player = { videos: new Map(), playback: {}, queue: [] };

function draw() {
  drawScreen(player);
  drawLists(player);
}

/** @param {Connection} connection */
function showConnection(connection) {
  const pill = find("#connection", HTMLElement);
  pill.dataset.mode = connection;
  pill.textContent = NAMES[connection] ?? "";
}

/** @param {State} state */
function showState(state) {
  player.playback = state.playback ?? {};
  player.queue = state.queue?.items ?? [];
  draw();
}

/** The videos seldom change, so they are polled, which leaves the player with one stream. */
async function followVideos() {
  const polling = { stream: false, pollSeconds: 2 };
  const db = await connect({ url: "/api", collections: ["videos"], name: "player", ...polling });
  /** @type {Collection<Video>} */
  const videos = db.collection("videos");
  videos.subscribe((rows) => {
    player.videos = new Map(rows.map((video) => [video.id, video]));
    draw();
  });
}

/** The page was drawn for one user, and another may log in from another tab. */
function reloadForNewUser() {
  const user = loggedInUser();
  if (user && user !== document.body.dataset.user) location.reload();
  else setTimeout(reloadForNewUser, 1000);
}

setTimeout(reloadForNewUser, 1000);
wireScreen(player);
wireLists(player);
wireLogout(showProblem);
followState(stateCapability, ({ state, connection }) => {
  if (state) showState(state);
  if (connection) showConnection(connection);
});
followVideos().catch((error) => showProblem(`The videos could not be loaded. ${error.message}`));
