// Calls the server's JSON routes, and asks for a key when one is needed.

import { ask } from "../dialog.js";
import { $, el } from "../dom.js";
import { recall, remember } from "../preferences.js";
import { showConnection } from "./connection.js";

const TIMEOUT_MS = 45_000; // checking the agents may take the server 30 seconds

export class ApiError extends Error {
  /** `status` is 0 if no answer came. */
  constructor(status, message) {
    super(message);
    this.status = status;
  }

  get transient() {
    return this.status === 0 || this.status === 429 || this.status >= 500;
  }
}

/** Paths are relative to the page, which is how the console works under a prefix. */
export const address = (path) => new URL(path, location.href).href;

export const sessionPath = (id) => `api/sessions/${encodeURIComponent(id)}`;

export async function call(method, path, body, headers = {}) {
  for (;;) {
    await keyDialog;
    const key = recall("key");
    $("#forget-key").hidden = !key;
    const { status, answer, wantsKey } = await exchange(method, path, body, {
      ...headers,
      ...(body && { "Content-Type": "application/json" }),
      ...(key && { Authorization: `Bearer ${key}` }),
    });
    if (status < 300 && answer) return answer;
    if (!wantsKey) throw new ApiError(status, answer?.detail ?? `The server answered with status ${status}.`);
    if (key === recall("key")) keyDialog ??= askForKey(Boolean(key));
  }
}

export const get = (path) => call("GET", path);

async function exchange(method, path, body, headers) {
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  try {
    const response = await fetch(path, { method, headers, signal, cache: "no-store", body: JSON.stringify(body) });
    const isJson = response.headers.get("Content-Type")?.includes("json");
    const answer = isJson ? await response.json() : null;
    // A 5xx that is not JSON is a proxy's error page, so the server is unavailable.
    showConnection(isJson || response.status < 500);
    // A host application with a sign-in of its own also answers 401, but a key would not help.
    const wantsKey = response.status === 401 && response.headers.get("WWW-Authenticate") === "Bearer";
    return { status: response.status, answer, wantsKey };
  } catch {
    showConnection(false);
    throw new ApiError(0, "The server cannot be reached. Check that it is running.");
  }
}

let keyDialog = null;

async function askForKey(refused) {
  const key = await ask({
    title: refused ? "That key was not accepted" : "This server needs a key",
    text: ["Make one on the server with ", el("code", "turnwire keys create NAME"), ". This browser keeps it."],
    field: { type: "password", ariaLabel: "API key", placeholder: "clw_…", pattern: "\\s*[!-~]+\\s*" },
    action: "Connect",
    required: true,
  });
  remember("key", key);
  keyDialog = null;
}
