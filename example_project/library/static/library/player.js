// Draws the player from the server's state and videos. Controls only call actions: what they do comes back live.
import { connect } from "../django_fieldspace/client/index.js";
import { followState } from "./follow.js";

const manifest = await (await fetch("/.well-known/fieldspace.json", { cache: "no-cache" })).json();
const capability = (id) => manifest.capabilities.find((item) => item.id === id);

const $ = (id) => document.getElementById(id);
// The worst comes first.
const MODES = {
  caller_changed: "Reload the page",
  unauthorized: "Log in again",
  offline: "Offline",
  polling: "Polling",
  connecting: "Connecting",
  live: "Live",
};
const modes = { videos: "connecting", state: "connecting" };
const drawn = new Map();
let videos = new Map();
let playback = {};
let queue = [];

function element(tag, className, text) {
  return Object.assign(document.createElement(tag), { className, textContent: text });
}

function button(className, text, label, onclick) {
  return Object.assign(element("button", className, text), { ariaLabel: label, onclick });
}

const clock = (seconds) => `${Math.floor(seconds / 60)}:${String(Math.floor(seconds % 60)).padStart(2, "0")}`;
const hue = (text = "") => [...text].reduce((sum, letter) => (sum * 31 + letter.codePointAt(0)) % 360, 200);

async function call(action, parameters = {}) {
  const headers = { "Content-Type": "application/json", "X-CSRFToken": document.body.dataset.csrf };
  const request = { method: "POST", headers, body: JSON.stringify(parameters) };
  try {
    const reply = await (await fetch(capability(action).endpoint, request)).json();
    $("problem").textContent = reply.success ? "" : reply.error.message;
  } catch {
    $("problem").textContent = "That did not reach the server.";
  }
}

function position() {
  const elapsed = playback.status === "playing" && playback.as_of ? Date.now() / 1000 - playback.as_of : 0;
  return Math.floor(Math.min((playback.position_seconds ?? 0) + Math.max(elapsed, 0), playback.duration_seconds ?? 0));
}

function drawClock() {
  $("seek").max = playback.duration_seconds ?? 0;
  if (!$("seek").matches(":active")) $("seek").value = position();
  $("clock").textContent = `${clock(position())} / ${clock(playback.duration_seconds ?? 0)}`;
}

function row(video, action) {
  const item = element("li", "", "");
  item.dataset.id = video.id;
  item.style.setProperty("--hue", hue(video.category));
  const play = button("name", video.title, `Play ${video.title}`, () => call("play", { item_id: video.id }));
  item.append(play, element("span", "tag", video.category), element("span", "length", clock(video.duration)), action);
  return item;
}

/** A list that has not changed keeps its elements, so that no click or focus is lost. */
function fill(list, items, buttonFor) {
  const content = JSON.stringify(items);
  if (drawn.get(list) !== content) list.replaceChildren(...items.map((video) => row(video, buttonFor(video.id))));
  drawn.set(list, content);
  for (const item of list.children) item.classList.toggle("current", item.dataset.id === playback.current_item_id);
}

function draw() {
  const current = videos.get(playback.current_item_id);
  $("title").textContent = current?.title ?? "Choose a video";
  $("category").textContent = current?.category ?? "";
  $("screen").style.setProperty("--hue", hue(current?.category));
  $("screen").dataset.status = playback.status;
  $("toggle").textContent = playback.status === "playing" ? "Pause" : "Play";
  $("next").disabled = !queue.some((id) => videos.has(id));
  drawClock();

  const queued = queue.map((id) => videos.get(id)).filter(Boolean);
  const remove = (id) => button("small", "−", "Remove from the queue", () => call("remove_from_queue", { item_id: id }));
  fill($("queue"), queued, remove);

  const wanted = $("search").value.toLowerCase();
  const shown = [...videos.values()].filter((video) => `${video.title} ${video.category}`.toLowerCase().includes(wanted));
  shown.sort((a, b) => b.last_modified - a.last_modified);
  const add = (id) => button("small", "+", "Add to the queue", () => call("add_to_queue", { item_id: id }));
  $("count").textContent = shown.length;
  fill($("videos"), shown.slice(0, 300), add);
}

const showMode = (name) => (mode) => {
  modes[name] = mode;
  const worst = Object.keys(MODES).find((key) => Object.values(modes).includes(key));
  $("connection").dataset.mode = worst;
  $("connection").textContent = MODES[worst];
};

$("toggle").onclick = () => call(playback.status === "playing" ? "pause" : "play");
$("seek").onchange = () => call("seek", { position_seconds: Number($("seek").value) });
$("next").onclick = () => call("next");
$("search").oninput = draw;
setInterval(drawClock, 250);

followState(
  capability("state"),
  (state) => {
    playback = state.playback ?? {};
    queue = state.queue?.items ?? [];
    draw();
  },
  showMode("state"),
);

try {
  const db = await connect({ url: "/api", collections: ["videos"], name: "player", pollSeconds: 2 });
  db.on("status", ({ connection }) => showMode("videos")(connection));
  showMode("videos")(db.status.connection);
  db.collection("videos").subscribe((rows) => {
    videos = new Map(rows.map((video) => [video.id, video]));
    draw();
  });
} catch (error) {
  showMode("videos")("offline");
  $("problem").textContent = `The videos could not be loaded. ${error.message}`;
}
