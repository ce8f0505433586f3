// The list of sessions, with search, rename and delete.

import { sessionPath } from "../../element/static/client/api.js";
import { button, el, iconButton } from "../../element/static/dom.js";
import { ask } from "./dialog.js";
import { $, surface } from "./page.js";
import { api } from "./server.js";

const PAGE = 50;
const TYPING_MS = 200;
const AGES = [[0, "Today"], [1, "Yesterday"], [7, "Previous 7 days"], [30, "Previous 30 days"]];

export class SessionList {
  #changed;
  #search = $("#search input");
  #pages = 1;
  #entries = [];
  #active = [];
  #openId = null;
  #drawn = "";
  #requests = 0;

  /** `changed()` is called after a rename or a delete. */
  constructor(changed) {
    this.#changed = changed;
    let timer;
    this.#search.oninput = () => {
      clearTimeout(timer);
      timer = setTimeout(() => this.#reload(), TYPING_MS);
    };
  }

  markOpen(sessionId) {
    this.#openId = sessionId;
    this.#draw();
  }

  /** Resolves to a summary of the open session, which differs whenever something has happened to it. */
  async load() {
    const request = ++this.#requests;
    const [entries, active] = await Promise.all([this.#fetch(), api.get("api/chat/active")]);
    if (request === this.#requests) {
      [this.#entries, this.#active] = [entries, active];
      this.#draw();
    }
    const open = entries.find(({ session }) => session.id === this.#openId);
    return JSON.stringify([open, active.filter((turn) => turn.session_id === this.#openId)]);
  }

  #showMore() {
    this.#pages += 1;
    this.#reload();
  }

  #reload() {
    this.load().catch((error) => surface.problem.show("The chats did not load", error));
  }

  async #fetch() {
    const words = this.#search.value.trim();
    if (words) return api.get(`api/sessions/search?${new URLSearchParams({ q: words })}`);
    const page = (number) => api.get(`api/sessions?limit=${PAGE}&offset=${number * PAGE}`);
    const pages = Array.from({ length: this.#pages }, (_, number) => page(number));
    return (await Promise.all(pages)).flat().map((session) => ({ session }));
  }

  #draw() {
    const state = JSON.stringify([this.#entries, this.#active, this.#openId, !this.#search.value, daysAgo(0)]);
    if (state === this.#drawn) return;
    this.#drawn = state;

    const list = $("#sessions");
    const focused = list.contains(document.activeElement) && document.activeElement.closest("li")?.dataset.id;
    const groups = Map.groupBy(this.#entries, ({ session }) => groupOf(session));
    const rows = (entries) => el("ul", entries.map((entry) => this.#row(entry)));
    list.replaceChildren(...[...groups].flatMap(([name, entries]) => [el("h2", name), rows(entries)]));
    if (!groups.size) list.append(el("p", this.#search.value ? "No chat has those words." : "No chats yet."));
    if (this.#entries.length === this.#pages * PAGE && !this.#search.value) {
      list.append(button("Show more", () => this.#showMore(), "quiet"));
    }
    if (focused) list.querySelector(`[data-id="${CSS.escape(focused)}"] a`)?.focus();
  }

  #row({ session, snippet }) {
    const title = session.title || "Untitled";
    const turn = this.#active.find((it) => it.session_id === session.id);
    const status = turn?.needs_input ? "Waiting for you" : "Running";
    const link = el(
      "a",
      { href: `#${encodeURIComponent(session.id)}`, ariaCurrent: session.id === this.#openId ? "page" : null },
      el("span", title),
      snippet && snippet !== title && el("small", snippet),
    );
    const row = el(
      "li",
      link,
      turn && el(turn.needs_input ? "i.asking" : "i.running", { role: "img", ariaLabel: status, title: status }),
      iconButton("edit", "Rename", () => this.#rename(session)),
      iconButton("trash", "Delete", () => this.#delete(session)),
    );
    row.dataset.id = session.id;
    return row;
  }

  async #rename({ id, title: value }) {
    const title = await ask({ title: "Rename this chat", field: { ariaLabel: "Title", value }, action: "Rename" });
    if (title) await this.#change("The chat was not renamed", api.call("PATCH", sessionPath(id), { title }));
  }

  async #delete({ id, title }) {
    const text = `“${title || "Untitled"}” and its messages will be gone for good. Files in its project stay.`;
    if (!(await ask({ title: "Delete this chat?", text, action: "Delete", kind: "danger" }))) return;
    await this.#change("The chat was not deleted", api.call("DELETE", sessionPath(id)));
  }

  #change(failure, request) {
    return request.then(this.#changed, (error) => surface.problem.show(failure, error));
  }
}

function daysAgo(time) {
  const midnight = (date) => date.setHours(0, 0, 0, 0);
  return Math.round((midnight(new Date()) - midnight(new Date(time))) / 86_400_000);
}

function groupOf({ time_updated }) {
  const days = daysAgo(time_updated);
  return AGES.find(([most]) => days <= most)?.[1] ?? "Older";
}
