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
  #surface = null;
  #hasAgent = false;
  #listening = null;
  #others = null;
  #retry = null;
  /** What had the focus when the tab was hidden. */
  #lastFocused = null;

  constructor() {
    super();
    this.attachShadow({ mode: "open" });
  }

  connectedCallback() {
    this.#listening = new AbortController();
    const { signal } = this.#listening;
    // The visitor may have signed in or out meanwhile, or written in another tab.
    for (const event of ["focus", "online", "visibilitychange"]) {
      addEventListener(event, () => this.#refreshIfVisible(), { signal });
    }
    // The back/forward cache keeps a page as it was left, for whoever presses Back.
    addEventListener("pagehide", () => this.#leaveOtherTabs(), { signal });
    addEventListener("pagehide", () => this.#build(), { signal });
    addEventListener("pageshow", ({ persisted }) => persisted && this.#start(), { signal });
    this.#start();
  }

  disconnectedCallback() {
    this.#listening.abort();
    this.#leaveOtherTabs();
    this.#surface.close();
    this.#surface = null;
  }

  attributeChangedCallback(name, before, after) {
    if (!this.#surface || before === after) return;
    if (name.startsWith("label-")) this.#relabel();
    else this.#restart();
  }

  /** Find out who is signed in, and catch up with their conversation. */
  async refresh() {
    clearTimeout(this.#retry);
    const surface = this.#surface;
    if (!surface) return;
    let isConfirmed = false;
    try {
      this.shadowRoot.adoptedStyleSheets = await loadStyles();
      this.shadowRoot.firstChild.hidden = false;
      await surface.api.identify();
      if (surface !== this.#surface) return;
      isConfirmed = true;
      this.#conceal(document.hidden);
      await Promise.all([surface.conversation.sync(), this.#loadAgent(surface)]);
      surface.problem.clear(this.#label("unavailable"));
    } catch (error) {
      if (!(error instanceof ApiError)) throw error;
      if (surface !== this.#surface || error.status === 401) return;
      if (error.transient) return void (this.#retry = setTimeout(() => this.refresh(), RETRY_MS));
      if (!isConfirmed) this.#build(); // a host may refuse a stranger with a 403
      this.#surface.problem.show(this.#label("unavailable"), error);
    }
  }

  #refreshIfVisible() {
    if (document.hidden) this.#conceal(true);
    else this.refresh();
  }

  /** Somebody else may be there when a tab comes back, so it shows nothing until the server has said who. */
  #conceal(concealed) {
    if (concealed) this.#lastFocused ??= this.#surface.focused;
    this.shadowRoot.firstChild.classList.toggle("concealed", concealed);
    if (concealed) return;
    if (document.activeElement === document.body) this.#lastFocused?.focus({ preventScroll: true });
    this.#lastFocused = null;
  }

  #start() {
    this.#others = new BroadcastChannel(address("chat.js"));
    this.#others.onmessage = () => this.#refreshIfVisible();
    this.#restart();
  }

  /** The others are told, since signing out is one way to leave a page. */
  #leaveOtherTabs() {
    this.#others?.postMessage(null);
    this.#others?.close();
    this.#others = null;
  }

  #restart() {
    this.#build();
    return this.refresh();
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
    this.#surface?.close();
    this.#surface = new Surface(root, { api: this.#newApi(), label, presenter: plain });
    this.#surface.list.tabIndex = 0; // so that the keyboard can scroll it
    this.#hasAgent = false;
    this.setAttribute("state", "loading");
    this.#open();
  }

  /** New labels need a new surface, to which the draft, its uploads and the focus must carry over. */
  async #relabel() {
    const surface = this.#surface;
    await surface.composer.settled();
    if (surface !== this.#surface) return;
    const hadFocus = Boolean(surface.focused);
    await this.#restart();
    if (hadFocus) this.#surface?.composer.focus();
  }

  #open() {
    this.#surface.conversation?.close();
    new NamedConversation(this.#surface, {
      name: this.#sessionName,
      agent: this.getAttribute("agent"),
      changed: () => this.#changed(),
      answered: ({ text, finish, error }) => this.#dispatch("answer", { text, finish, error }),
    });
  }

  get #sessionName() {
    return sessionId(this.getAttribute("session") || ["chat", this.getAttribute("agent")].filter(Boolean).join("-"));
  }

  /** Each surface has its own client, so that nothing that is left of it can act for the next visitor. */
  #newApi() {
    const ifShown = (act) => (value) => void (api === this.#surface?.api && act(value));
    const api = new Api({
      headers: () => this.#headers(),
      connected: ifShown((up) => this.#showConnection(up)),
      identified: ifShown(() => this.#welcome()),
      replaced: ifShown(() => this.#restart()),
      unauthorized: ifShown(() => this.#showSignedOut()),
    });
    return api;
  }

  #welcome() {
    this.#surface.composer.keepDraftAt(this.#sessionName);
    this.setAttribute("state", "ready");
    this.#others?.postMessage(null); // they may still show the last visitor
  }

  async #loadAgent(surface) {
    if (this.#hasAgent) return;
    const agents = await surface.api.get("api/chat/agents");
    if (this.#hasAgent || surface !== this.#surface) return;
    const name = this.getAttribute("agent")?.toLowerCase();
    const agent = name ? agents.find((it) => it.name.toLowerCase() === name) : agents.find((it) => it.is_default);
    if (!agent) throw new ApiError(404, `The server has no ${name ? `agent named ${name}` : "default agent"}.`);
    this.#hasAgent = true;
    surface.composer.limitFiles(agent.attachments);
    if (!agent.greeting) return surface.renderer.warmUp();
    const greeting = new Markdown(surface);
    greeting.append(agent.greeting);
    this.shadowRoot.querySelector(".greeting").replaceChildren(greeting.element);
  }

  async #headers() {
    const isOurs = new URL(address("")).origin === location.origin;
    const meta = isOurs && document.querySelector('meta[name="csrf-token"]');
    const token = this.getAttribute("csrf-token") ?? meta?.content;
    return { ...(token && { "X-CSRFToken": token }), ...(await this.headers?.()) };
  }

  /** The conversation and the draft leave the page, since the next person at this browser may be someone else. */
  #showSignedOut() {
    if (this.getAttribute("state") === "signed-out") return;
    if (this.#surface.api.visitor) this.#build();
    this.setAttribute("state", "signed-out");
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
    this.#others?.postMessage(null);
    this.refresh();
  }

  #dispatch(name, detail) {
    this.dispatchEvent(new CustomEvent(`turnwire-${name}`, { detail, bubbles: true, composed: true }));
  }
}

if (!customElements.get("turnwire-chat")) customElements.define("turnwire-chat", TurnwireChat);
