// One open conversation: its history, its running turn, and what the user does to them.

import { call, get, sessionPath } from "./client/api.js";
import { follow } from "./client/stream.js";
import { draft, setDraft, showRunning } from "./composer.js";
import { $, announce, button, el } from "./dom.js";
import { choicesFor, loadPickers, showChoicesOf } from "./pickers.js";
import { clearProblem, showProblem } from "./problem.js";
import { Answer } from "./transcript/answer.js";
import { scrollToEnd } from "./transcript/scroll.js";
import { clearWire, logFrame, logPost, logStream } from "./wire.js";

const PAGE = 50;

const transcript = $("#transcript");
const drawPrompt = (text) => el("article.prompt", { ariaLabel: "You" }, text);
const textOf = (message) => message.parts.map((part) => part.data.text ?? "").join("");
const randomKey = () => crypto.getRandomValues(new Uint32Array(4)).join("-");

export class Chat {
  #changed;
  #session = null;
  #closed = new AbortController();
  /** How many of the session's messages the page knows of, and the offset of the first one shown. */
  #total = 0;
  #offset = 0;
  /** From the moment a prompt is sent until its turn ends: a promise of the stream id. */
  #turn = null;
  /** Incremented whenever the page changes, so that a history fetched before the change is not drawn. */
  #version = 0;
  #lastPrompt = "";

  /** `sessionId` is null for a new chat. `changed()` is called when a turn starts, asks or ends. */
  constructor(sessionId, changed) {
    this.sessionId = sessionId;
    this.#changed = changed;
    transcript.replaceChildren();
    clearWire();
    clearProblem();
    showRunning(false);
    this.#showTitle();
    showChoicesOf(sessionId && { id: sessionId });
    $("main").classList.toggle("empty", !sessionId);
    scrollToEnd();
  }

  close() {
    this.#closed.abort();
  }

  /** Catch up with whatever has happened to the session elsewhere. */
  async sync() {
    if (!this.sessionId) return;
    const version = this.#version;
    const session = await get(sessionPath(this.sessionId));
    if (this.#closed.signal.aborted) return;
    this.#session = session;
    this.#showTitle();
    showChoicesOf(session);
    if (this.#turn) return;
    const { streams, history } = await this.#snapshot();
    if (this.#closed.signal.aborted || this.#turn || version !== this.#version) return;
    if (streams.length || history.total !== this.#total) this.#draw(history, streams);
  }

  async send(text, idempotencyKey = randomKey()) {
    if (this.#turn) return;
    const [prompt, answer] = [drawPrompt(text), this.#newAnswer()];
    transcript.append(prompt, answer.element);
    $("main").classList.remove("empty");
    scrollToEnd();
    clearProblem();
    clearWire();

    const accepted = this.#prompt(text, idempotencyKey);
    this.#setTurn(accepted.then((ids) => ids.stream_id, () => null));
    let ids;
    try {
      ids = await accepted;
    } catch (error) {
      prompt.remove();
      answer.element.remove();
      return this.#notSent(text, idempotencyKey, error);
    }
    if (this.#closed.signal.aborted) return this.#changed();
    if (!this.sessionId) history.replaceState(null, "", `#${encodeURIComponent(ids.session_id)}`);
    this.sessionId = ids.session_id;
    this.#lastPrompt = text;
    this.#total += 1;
    this.#changed();
    await this.#watch(ids.stream_id, answer);
  }

  async stop() {
    const streamId = await this.#turn;
    if (!streamId) return;
    try {
      await this.#post("Stop", "api/chat/abort", { stream_id: streamId, cancel: true });
    } catch (error) {
      showProblem("The turn was not stopped", error, () => this.stop());
    }
  }

  /** Waits for the pickers first, since a quick user can send before the agent and mode have loaded. */
  async #prompt(text, idempotencyKey) {
    const loading = this.sessionId && (this.#session ?? get(sessionPath(this.sessionId)));
    const [session] = await Promise.all([loading, loadPickers()]);
    const body = { text, session_id: session?.id, ...choicesFor(session) };
    return this.#post("Prompt", "api/chat/prompt", body, { "Idempotency-Key": idempotencyKey });
  }

  /** The text goes back into the box. A retry has the same key, in case only the reply was lost. */
  #notSent(text, idempotencyKey, error) {
    setDraft([text, draft()].filter(Boolean).join("\n\n"));
    if (this.#closed.signal.aborted) return showProblem("Your message was not sent", error);
    this.#setTurn(null);
    $("main").classList.toggle("empty", !this.sessionId);
    showProblem("Your message was not sent", error, () => {
      if (draft().startsWith(text)) setDraft(draft().slice(text.length).trim());
      this.send(text, idempotencyKey);
    });
  }

  /**
   * Fetches the history and the live turns, and retries until they agree. A turn that ended between the two
   * requests would be shown twice or not at all.
   */
  async #snapshot() {
    const liveStreams = async () =>
      (await get("api/chat/active")).filter((it) => it.session_id === this.sessionId).map((it) => it.stream_id);
    for (let before = await liveStreams(); ; ) {
      const history = await this.#messages(PAGE, -1);
      const streams = await liveStreams();
      if (String(streams) === String(before)) return { streams, history };
      before = streams;
    }
  }

  #messages(limit, offset) {
    return get(`api/messages/${encodeURIComponent(this.sessionId)}?limit=${limit}&offset=${offset}`);
  }

  /** The history ends with one prompt for each live turn, and the first of those is the one that runs. */
  #draw({ total, offset, messages }, streams) {
    const firstWaiting = messages.length - Math.max(0, streams.length - 1);
    const [past, waiting] = [messages.slice(0, firstWaiting), messages.slice(firstWaiting)];
    const lastPrompt = past.findLast((message) => message.data.role === "user");
    this.#lastPrompt = lastPrompt ? textOf(lastPrompt) : "";
    this.#total = total;
    this.#offset = offset;
    this.#version += 1;
    transcript.replaceChildren(this.#earlierButton(), ...this.#drawMessages(past));
    if (!streams.length) return;
    const answer = this.#newAnswer();
    transcript.append(answer.element, ...this.#drawMessages(waiting));
    clearWire();
    this.#setTurn(Promise.resolve(streams[0]));
    this.#watch(streams[0], answer);
  }

  #drawMessages(messages) {
    const retry = () => this.send(this.#lastPrompt);
    return messages.map((message) =>
      message.data.role === "user" ? drawPrompt(textOf(message)) : Answer.stored(message, { retry }).element,
    );
  }

  #earlierButton() {
    const showEarlier = async ({ currentTarget: control }) => {
      control.disabled = true;
      try {
        const start = Math.max(0, this.#offset - PAGE);
        const { messages } = await this.#messages(this.#offset - start, start);
        if (!control.isConnected) return;
        this.#offset = start;
        control.replaceWith(this.#earlierButton(), ...this.#drawMessages(messages));
      } catch (error) {
        control.disabled = false;
        showProblem("The earlier messages did not load", error);
      }
    };
    return this.#offset ? button("Show earlier messages", showEarlier, "earlier") : "";
  }

  #newAnswer() {
    return new Answer({
      retry: () => this.send(this.#lastPrompt),
      respond: async (call_id, response) =>
        this.#post("Response", "api/chat/respond", { stream_id: await this.#turn, call_id, response }),
    });
  }

  async #watch(streamId, answer) {
    let lost = false;
    logStream(streamId);
    await follow(streamId, this.#closed.signal, (frame) => {
      logFrame(frame);
      answer.take(frame.event, frame.data);
      lost = frame.event === "error";
      if (!/^(permission|question)/.test(frame.event)) return;
      this.#showTitle();
      this.#changed();
    });
    if (this.#closed.signal.aborted) return;
    // A stream that has expired leaves the count wrong, so the answer is then drawn from history.
    this.#total = lost ? NaN : this.#total + 1;
    this.#setTurn(null);
    clearProblem(); // clears an error that no longer matters, such as a failed Stop
    announce("The answer has ended");
    this.#changed();
  }

  #post(title, path, body, headers) {
    logPost(title, path, body);
    return call("POST", path, body, headers);
  }

  #setTurn(turn) {
    this.#turn = turn;
    this.#version += 1;
    showRunning(Boolean(turn));
  }

  /** An approval times out, so the title shows when one is waiting, even in a background tab. */
  #showTitle() {
    const title = this.#session?.title ?? "";
    $("#title").textContent = title;
    document.title = [$(".waiting") && "Waiting for you", title, "Turnwire"].filter(Boolean).join(" · ");
  }
}
