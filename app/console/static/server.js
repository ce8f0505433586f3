// The console's way to the API, which asks for a key when one is needed.

import { Api } from "../../element/static/client/api.js";
import { el } from "../../element/static/dom.js";
import { showConnection } from "./connection.js";
import { ask } from "./dialog.js";
import { recall, remember } from "./preferences.js";

let keyDialog = null;

export const api = new Api({ headers, unauthorized, connected: showConnection });

const credentials = (key = recall("key")) => (key ? { Authorization: `Bearer ${key}` } : {});

async function headers() {
  await keyDialog;
  document.querySelector("#forget-key").hidden = !recall("key");
  return credentials();
}

function unauthorized(response, { Authorization: sent }) {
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
