// Starts the console, opens the session that the address names, and keeps the page up to date.

import { ApiError } from "../../element/static/client/api.js";
import { Chat } from "./chat.js";
import { $, surface } from "./page.js";
import { loadPickers } from "./pickers.js";
import { SessionList } from "./sessions.js";
import "./sidebar.js";

// Other tabs broadcast their changes. Polling finds the changes that other clients make.
const POLL_MS = 5000;

const otherTabs = new BroadcastChannel(`turnwire:${location.pathname}`);
const sessions = new SessionList(changed);
let chat;
/** The list's summary of the open session, when the chat last caught up with it. */
let synced = null;

function open() {
  chat?.close();
  chat = new Chat(new URLSearchParams(`id=${location.hash.slice(1)}`).get("id") || null, changed);
  synced = null;
  refresh();
  surface.composer.focus();
}

function changed() {
  otherTabs.postMessage(null);
  synced = null;
  refresh();
}

async function refresh() {
  const shown = chat;
  try {
    await Promise.all([loadPickers(), catchUp(shown)]);
  } catch (error) {
    if (!(error instanceof ApiError)) throw error;
    if (shown !== chat || error.transient) return; // the indicator shows it, and the next poll tries again
    if (error.status === 404 && shown.sessionId) location.replace("#");
    else surface.problem.show("The server refused the console", error);
  }
}

async function catchUp(shown) {
  sessions.markOpen(shown.sessionId);
  const summary = await sessions.load();
  if (summary !== synced) await shown.sync();
  if (shown === chat) synced = summary;
}

function refreshIfVisible() {
  if (!document.hidden) refresh();
}

$("#suggestions").onclick = ({ target }) => {
  if (!target.matches("button")) return;
  surface.composer.focus();
  chat.send({ text: target.textContent, files: [] });
};
document.onkeydown = ({ key, isComposing, target }) => {
  const closesSomething = isComposing || target.closest("select, dialog, nav, aside");
  if (key === "Escape" && !closesSomething && surface.composer.isRunning) chat.stop();
};
window.onhashchange = open;
otherTabs.onmessage = document.onvisibilitychange = refreshIfVisible;
setInterval(refreshIfVisible, POLL_MS);
open();
surface.renderer.warmUp();
