// The player's page: follows the state and the videos, and draws it again when either changes.

import { connect } from "django-fieldspace";

import { find } from "../board/dom.js";
import { followState } from "./follow.js";
import { drawLists, wireLists } from "./lists.js";
import { drawScreen, wireScreen } from "./screen.js";
import { showProblem, stateCapability } from "./server.js";

/** @import { Collection, Connection } from "django-fieldspace" */
/** @import { Playback, Player, Video } from "./playback.js" */

/** @typedef {{ playback?: Playback, queue?: { items?: string[] } }} State */

/** @type {[Connection, string][]} The worst comes first. */
const NAMES = [
  ["caller_changed", "Reload the page"],
  ["unauthorized", "Log in again"],
  ["offline", "Offline"],
  ["polling", "Polling"],
  ["connecting", "Connecting"],
  ["live", "Live"],
];

/** @type {Record<"videos" | "state", Connection>} */
const connections = { videos: "connecting", state: "connecting" };

/** @type {Player} */
const player = { videos: new Map(), playback: {}, queue: [] };

function draw() {
  drawScreen(player);
  drawLists(player);
}

/**
 * The page shows the worse of its two connections.
 * @param {keyof typeof connections} source
 * @param {Connection} connection
 */
function showConnection(source, connection) {
  connections[source] = connection;
  const both = Object.values(connections);
  const worst = NAMES.find(([kind]) => both.includes(kind));
  if (!worst) return;
  const [kind, name] = worst;
  const pill = find("#connection", HTMLElement);
  pill.dataset.mode = kind;
  pill.textContent = name;
}

/** @param {State} state */
function showState(state) {
  player.playback = state.playback ?? {};
  player.queue = state.queue?.items ?? [];
  draw();
}

async function followVideos() {
  const options = { url: "/api", collections: ["videos"], name: "player", pollSeconds: 2 };
  const db = await connect(options);
  db.on("status", ({ connection }) => showConnection("videos", connection));
  /** @type {Collection<Video>} */
  const videos = db.collection("videos");
  videos.subscribe((rows) => {
    player.videos = new Map(rows.map((video) => [video.id, video]));
    draw();
  });
}

wireScreen(player);
wireLists(player);
followState(stateCapability, showState, (connection) => showConnection("state", connection));
followVideos().catch((error) => {
  showConnection("videos", "offline");
  showProblem(`The videos could not be loaded. ${error.message}`);
});
