// <turnwire-chat>: the signed-in visitor's conversation, on a host's own page.

import { Api, ApiError, address } from "./client/api.js";
import { button, el, iconButton, notice } from "./dom.js";
import { icon } from "./icons.js";
import { LABELS, labeller } from "./labels.js";
import { NamedConversation, sessionId } from "./named.js";
import { plain } from "./plain.js";
import { loadStyles } from "./styles.js";
import { Surface } from "./surface.js";
import { Markdown } from "./transcript/markdown.js";

const RETRY_MS = 4000;

class TurnwireChat extends HTMLElement {
  static observedAttributes = ["agent", "session", ...Object.keys(LABELS).map((name) => `label-${name}`)];

  #label = labeller((name) => this.getAttribute(`label-${name}`));
  #api = new Api({
    headers: () => this.#headers(),
    unauthorized: () => this.#showSignedOut(),
    connected: (up) => this.#showConnection(up),
  });
  #surface = null;
  /** Whose conversation and draft the surface holds, as the server's tag for them. */
  #visitor = null;
  #hasAgent = false;
  #listening = null;
  #others = null;
  #retry = null;

  constructor() {
    super();
    this.attachShadow({ mode: "open" });
  }

  connectedCallback() {
    this.#listening = new AbortController();
    const { signal } = this.#listening;
    // The visitor may have signed in or out meanwhile, or written in another tab.
    const refreshIfVisible = () => document.hidden || this.refresh();
    for (const event of ["focus", "online", "visibilitychange"]) addEventListener(event, refreshIfVisible, { signal });
    this.#others = Object.assign(new BroadcastChannel(address("chat.js")), { onmessage: refreshIfVisible });
    this.#build();
    this.refresh();
  }

  disconnectedCallback() {
    this.#listening.abort();
    this.#others.close();
    this.#surface.conversation.close();
    this.#surface = null;
  }

  attributeChangedCallback(name, before, after) {
    if (!this.#surface || before === after) return;
    if (name.startsWith("label-")) return void this.#relabel();
    this.#build();
    this.refresh();
  }

  /** Find out who is signed in, and catch up with their conversation. */
  async refresh() {
    clearTimeout(this.#retry);
    if (!this.#surface) return;
    try {
      this.shadowRoot.adoptedStyleSheets = await loadStyles();
      this.shadowRoot.firstChild.hidden = false;
      await this.#identify();
      await Promise.all([this.#surface?.conversation.sync(), this.#loadAgent()]);
      this.#surface?.problem.clear(this.#label("unavailable"));
    } catch (error) {
      if (!(error instanceof ApiError)) throw error;
      if (error.transient) this.#retry = setTimeout(() => this.refresh(), RETRY_MS);
      else if (error.status !== 401) this.#surface?.problem.show(this.#label("unavailable"), error);
    }
  }

  /** Starts afresh, with nothing of the last visitor's. */
  #build() {
    const label = this.#label;
    const startOver = iconButton("trash", label("start-over"), () => this.#offerToStartOver(), "start-over");
    startOver.part = "start-over";
    const root = el(
      "div.chat",
      { hidden: !this.shadowRoot.adoptedStyleSheets.length, onkeydown: (event) => this.#takeKey(event) },
      el("div.scroller", el("div.greeting")),
      el("div.signed-out", icon("lock"), el("slot", { name: "signed-out" }, label("signed-out"))),
      el(
        "div.dock",
        el("p.connection", { role: "status" }),
        el("form.composer", { part: "composer" }, el("div.controls", startOver)),
      ),
    );
    this.shadowRoot.replaceChildren(root);
    this.#surface?.conversation.close();
    this.#surface = new Surface(root, { api: this.#api, label, presenter: plain });
    this.#surface.list.tabIndex = 0; // so that the keyboard can scroll it
    [this.#visitor, this.#hasAgent] = [null, false];
    this.setAttribute("state", "loading");
    this.#open();
  }

  /** New labels need a new surface, to which the draft, its uploads and the focus must carry over. */
  async #relabel() {
    const surface = this.#surface;
    await surface.composer.settled();
    if (surface !== this.#surface) return;
    const hadFocus = Boolean(surface.focused);
    this.#build();
    await this.refresh();
    if (hadFocus) this.#surface?.composer.focus();
  }

  #open() {
    this.#surface.conversation?.close();
    new NamedConversation(this.#surface, {
      name: this.#sessionName,
      agent: this.getAttribute("agent"),
      identify: () => this.#identify(),
      changed: () => this.#changed(),
      answered: ({ text, finish, error }) => this.#dispatch("answer", { text, finish, error }),
    });
  }

  get #sessionName() {
    return sessionId(this.getAttribute("session") || ["chat", this.getAttribute("agent")].filter(Boolean).join("-"));
  }

  async #identify() {
    const { visitor } = await this.#api.get("element/visitor");
    if (!this.#surface) return;
    if (this.#visitor && this.#visitor !== visitor) {
      this.#build();
      this.refresh();
    }
    if (!this.#visitor) this.#surface.composer.keepDraftAs(`${address("chat.js")} ${visitor} ${this.#sessionName}`);
    this.#visitor = visitor;
    if (this.getAttribute("state") === "signed-out") this.#surface.problem.clear();
    this.setAttribute("state", "ready");
  }

  async #loadAgent() {
    if (this.#hasAgent || !this.#surface) return;
    const agents = await this.#api.get("api/chat/agents");
    if (this.#hasAgent || !this.#surface) return;
    const name = this.getAttribute("agent")?.toLowerCase();
    const agent = name ? agents.find((it) => it.name.toLowerCase() === name) : agents.find((it) => it.is_default);
    if (!agent) throw new ApiError(404, `The server has no ${name ? `agent named ${name}` : "default agent"}.`);
    this.#hasAgent = true;
    this.#surface.composer.limitFiles(agent.attachments);
    if (!agent.greeting) return this.#surface.renderer.warmUp();
    const greeting = new Markdown(this.#surface);
    greeting.append(agent.greeting);
    this.shadowRoot.querySelector(".greeting").replaceChildren(greeting.element);
  }

  async #headers() {
    const isOurs = new URL(address("")).origin === location.origin;
    const meta = isOurs && document.querySelector('meta[name="csrf-token"]');
    const token = this.getAttribute("csrf-token") ?? meta?.content;
    return { ...(token && { "X-CSRFToken": token }), ...(await this.headers?.()) };
  }

  /** The conversation leaves the page, since the next person at this browser may be someone else. */
  #showSignedOut() {
    if (!this.#surface || this.getAttribute("state") === "signed-out") return;
    this.setAttribute("state", "signed-out");
    this.#open();
    this.#surface.announce(this.#label("signed-out"));
    this.#dispatch("signed-out");
  }

  #showConnection(up) {
    const [note, words] = [this.shadowRoot.querySelector(".connection"), up ? "" : this.#label("reconnecting")];
    if (note.textContent !== words) note.textContent = words;
  }

  #offerToStartOver() {
    const [surface, label] = [this.#surface, this.#label];
    const close = () => {
      surface.problem.clear();
      surface.composer.focus();
    };
    const startOver = async () => {
      close();
      try {
        await surface.conversation.delete();
        this.#open();
        this.#changed();
      } catch (error) {
        surface.problem.show(label("not-deleted"), error, startOver);
      }
    };
    const cancel = button(label("cancel"), close);
    const actions = el("div.actions", button(label("delete"), startOver, "danger"), cancel);
    surface.problem.element.replaceChildren(notice("warning", label("start-over-question"), "", actions));
    surface.announce(label("start-over-question"));
    cancel.focus();
  }

  #takeKey(event) {
    // The page sees this element as a key's target, and not a text box, so its shortcuts would fire.
    const isTyping = event.key?.length === 1 && !event.ctrlKey && !event.metaKey;
    if (isTyping && event.target.matches("textarea, input")) event.stopPropagation();
    if (event.key !== "Escape" || event.isComposing || !this.#surface.composer.isRunning) return;
    event.preventDefault(); // or it would also close a dialog that the chat is in
    this.#surface.conversation.stop();
  }

  #changed() {
    if (!this.#surface) return;
    this.#others.postMessage(null);
    this.refresh();
  }

  #dispatch(name, detail) {
    this.dispatchEvent(new CustomEvent(`turnwire-${name}`, { detail, bubbles: true, composed: true }));
  }
}

if (!customElements.get("turnwire-chat")) customElements.define("turnwire-chat", TurnwireChat);
