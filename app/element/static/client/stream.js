// Reads a turn's stream to its end, each event once, however often the connection drops.
//
// It uses fetch and not EventSource to send headers, and because the console shows frames as they were sent.

import { parseJson } from "./json.js";
import { withSlot } from "./slots.js";

const ENDINGS = ["done", "agent-error", "error"];
const SILENCE_MS = 45_000; // three heartbeats
const VISIT_MS = 150; // how long a tab without a slot reads before it disconnects
const PAUSE_MS = 750;
const LONGEST_PAUSE_MS = 4000;

export const streamPath = (id) => `api/chat/stream/${encodeURIComponent(id)}`;

/** Calls `onFrame({ id, event, data, raw })` from the turn's first event on, until it ends or `signal` aborts. */
export async function follow(api, streamId, signal, onFrame) {
  let cursor = 0;
  let ended = false;
  let failures = 0;

  function take(frame) {
    if (ended || signal.aborted) return;
    cursor = frame.id ?? cursor;
    ended = ENDINGS.includes(frame.event);
    failures = 0;
    onFrame(frame);
  }

  while (!signal.aborted) {
    try {
      await withSlot((mayStay) => read(api, streamId, cursor, signal, mayStay, take));
    } catch {
      if (!ended && !signal.aborted) api.connected(false);
      failures += 1;
    }
    if (ended || signal.aborted) return;
    await pause(document.hidden ? LONGEST_PAUSE_MS : Math.min(PAUSE_MS * (failures || 1), LONGEST_PAUSE_MS));
  }
}

/**
 * The pause ends early when the user returns to the tab, because browsers may slow a hidden tab's timers to
 * one a minute.
 */
async function pause(milliseconds) {
  const over = new AbortController();
  await new Promise((resume) => {
    setTimeout(resume, milliseconds);
    document.addEventListener("visibilitychange", resume, { signal: over.signal });
  });
  over.abort();
}

/** Read over one connection, until the server closes it or it has to be given up. */
async function read(api, streamId, cursor, signal, mayStay, take) {
  const hangUp = new AbortController();
  let buffer = "";
  let heardAt = Date.now();
  let connected = false;
  let leaving = false;
  const watch = setInterval(() => {
    // Never disconnect mid-frame, or a frame that takes longer than VISIT_MS would never arrive.
    leaving = connected && !buffer && !mayStay();
    if (leaving || Date.now() - heardAt > SILENCE_MS) hangUp.abort();
  }, VISIT_MS);

  try {
    const response = await api.open(streamPath(streamId), {
      headers: { "Last-Event-ID": cursor },
      signal: AbortSignal.any([signal, hangUp.signal]),
    });
    const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
    setTimeout(() => (connected = true), VISIT_MS);
    for (let chunk; !(chunk = await reader.read()).done; heardAt = Date.now()) {
      const frames = (buffer + chunk.value).split("\n\n");
      buffer = frames.pop();
      frames.map(parse).filter(Boolean).forEach(take);
    }
    // Unless the turn has ended, this is a worker shutting down, and the next attempt may hang for a while.
    throw new Error("closed by the server");
  } catch (error) {
    if (!leaving) throw error;
  } finally {
    clearInterval(watch);
    hangUp.abort();
  }
}

/** The chat API's frames have one `name: value` line for each field. */
function parse(raw) {
  const fields = Object.fromEntries(raw.split("\n").map((line) => line.split(/: (.*)/s)));
  return fields.event && { id: fields.id, event: fields.event, data: parseJson(fields.data), raw };
}
