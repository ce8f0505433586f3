// The wire panel: the latest turn's requests as curl lines, and its frames as they were sent.

import { address } from "../../element/static/client/api.js";
import { streamPath } from "../../element/static/client/stream.js";
import { el } from "../../element/static/dom.js";
import { copyButton } from "../../element/static/transcript/clipboard.js";
import { $, surface } from "./page.js";
import { recall } from "./preferences.js";

const TITLES = { prompt: "Prompt", edit: "Edit", abort: "Stop", respond: "Response" };
const KEPT_FRAMES = 500;
const FRAME_CHARACTERS = 4000;

const [panel, list] = [$("#wire"), $("#frames")];
let undrawn = [];

const quoted = (word) => `'${word.replaceAll("'", `'\\''`)}'`;

export function clearWire() {
  undrawn = [];
  list.replaceChildren();
  $("#requests").replaceChildren();
}

/** The key stays out of the line, so that it is safe to paste into a bug report. */
export function logPost(path, body) {
  const key = recall("key") ? ['-H "Authorization: Bearer $TURNWIRE_KEY"'] : [];
  const data = ["-H 'Content-Type: application/json'", `-d ${quoted(JSON.stringify(body))}`];
  logRequest(TITLES[path.split("/").pop()], [`curl ${quoted(address(path))}`, ...key, ...data].join(" \\\n  "));
}

export function logStream(streamId) {
  logRequest("Stream", `curl -N ${quoted(address(streamPath(streamId)))} \\\n  -H 'Last-Event-ID: 0'`);
}

function logRequest(title, line) {
  const heading = el("h3", title, copyButton(surface, `Copy the ${title.toLowerCase()} request`, line));
  $("#requests").append(heading, el("pre", line));
}

export function logFrame({ raw }) {
  if (!undrawn.length) requestAnimationFrame(drawFrames);
  if (undrawn.push(raw) > 2 * KEPT_FRAMES) undrawn = undrawn.slice(-KEPT_FRAMES);
}

function drawFrames() {
  if (panel.hidden) return;
  const atEnd = list.scrollHeight - list.scrollTop - list.clientHeight < 40;
  const cut = (raw) => (raw.length > FRAME_CHARACTERS ? `${raw.slice(0, FRAME_CHARACTERS)}…` : raw);
  list.append(...undrawn.splice(0).map((raw) => el("pre", cut(raw))));
  while (list.childElementCount > KEPT_FRAMES) list.firstChild.remove();
  if (atEnd) list.scrollTop = list.scrollHeight;
}

function show(open) {
  panel.hidden = !open;
  $("#toggle-wire").ariaExpanded = open;
  $(open ? "#close-wire" : "#toggle-wire").focus();
  drawFrames();
}

$("#toggle-wire").onclick = () => show(panel.hidden);
$("#close-wire").onclick = () => show(false);
panel.onkeydown = ({ key }) => {
  if (key === "Escape") show(false);
};
