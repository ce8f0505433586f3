// The console's way to the API, which asks for a key when one is needed.

import { Api } from "../../element/static/client/api.js";
import { dropDrafts } from "../../element/static/composer/drafts.js";
import { el } from "../../element/static/dom.js";
import { showConnection } from "./connection.js";
import { ask } from "./dialog.js";
import { onForgotten, recall, remember } from "./preferences.js";

let keyDialog = null;

const known = Promise.withResolvers();

/** Resolves once the server has said who the user is. The page is theirs until it is loaded again. */
export const identified = known.promise;
export const api = new Api({
  headers,
  unauthorized,
  connected: showConnection,
  identified: known.resolve,
  replaced: reload,
});

function blank() {
  document.body.hidden = true;
  document.title = "Turnwire";
}

function reload() {
  blank();
  location.reload();
}

function leave() {
  blank();
  dropDrafts();
  location.replace(location.pathname);
}

export function forgetKey() {
  for (const name of ["key", "project"]) remember(name, null);
  leave();
}

onForgotten("key", leave);
// The back/forward cache keeps a page as it was left, for whoever presses Back.
addEventListener("pagehide", blank);
addEventListener("pageshow", ({ persisted }) => persisted && reload());

const credentials = (key = recall("key")) => (key ? { Authorization: `Bearer ${key}` } : {});

async function headers() {
  await keyDialog;
  document.querySelector("#forget-key").hidden = !recall("key");
  return credentials();
}

function unauthorized(response, { Authorization: sent }) {
  if (api.visitor) return void reload(); // whoever signs in next must not find this page
  // A host application with a sign-in of its own also answers 401, but a key would not help.
  if (response.headers.get("WWW-Authenticate") !== "Bearer") return false;
  if (sent === credentials().Authorization) keyDialog ??= askForKey(Boolean(sent));
  return true;
}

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
