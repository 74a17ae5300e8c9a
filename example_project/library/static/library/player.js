// Draws the player from the server's state and videos. Controls only send commands: what they do comes back live.
import { followCollection, followState } from "./follow.js";

const $ = (id) => document.getElementById(id);
const MODES = { offline: "Offline", polling: "Polling", connecting: "Connecting", live: "Live" };
const modes = { videos: "connecting", state: "connecting" };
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

async function send(command) {
  const headers = { "Content-Type": "application/json", "X-CSRFToken": document.body.dataset.csrf };
  const response = await fetch("/player", { method: "POST", headers, body: JSON.stringify(command) }).catch(() => null);
  $("problem").textContent = response?.ok ? "" : "That did not reach the server, or was refused.";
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
  const item = element("li", video.id === playback.current_item_id ? "current" : "", "");
  item.dataset.id = video.id;
  item.style.setProperty("--hue", hue(video.category));
  const play = button("name", video.title, `Play ${video.title}`, () => send({ video: video.id, status: "playing" }));
  item.append(play, element("span", "tag", video.category), element("span", "length", clock(video.duration)), action);
  return item;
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

  const queued = queue.filter((id) => videos.has(id));
  const remove = (id) => button("small", "−", "Remove from the queue", () => send({ queue: queue.filter((x) => x !== id) }));
  $("queue").replaceChildren(...queued.map((id) => row(videos.get(id), remove(id))));

  const wanted = $("search").value.toLowerCase();
  const shown = [...videos.values()].filter((video) => `${video.title} ${video.category}`.toLowerCase().includes(wanted));
  shown.sort((a, b) => b.last_modified - a.last_modified);
  const add = (id) => button("small", "+", "Add to the queue", () => send({ queue: [...new Set([...queue, id])] }));
  $("count").textContent = shown.length;
  $("videos").replaceChildren(...shown.slice(0, 300).map((video) => row(video, add(video.id))));
}

const showMode = (name) => (mode) => {
  modes[name] = mode;
  const worst = Object.keys(MODES).find((key) => Object.values(modes).includes(key));
  $("connection").dataset.mode = worst;
  $("connection").textContent = MODES[worst];
};

$("toggle").onclick = () => send({ status: playback.status === "playing" ? "paused" : "playing", position_seconds: position() });
$("seek").onchange = () => send({ position_seconds: Number($("seek").value) });
$("next").onclick = () => {
  const [video, ...rest] = queue.filter((id) => videos.has(id));
  send({ video, status: "playing", queue: rest });
};
$("search").oninput = draw;
setInterval(drawClock, 250);

const manifest = await (await fetch("/.well-known/fieldspace.json")).json();
const capability = (id) => manifest.capabilities.find((item) => item.id === id);

followCollection(capability("videos"), (records) => ((videos = records), draw()), showMode("videos"));
followState(
  capability("state"),
  (state) => {
    playback = state.playback ?? {};
    queue = state.queue?.items ?? [];
    draw();
  },
  showMode("state"),
);
