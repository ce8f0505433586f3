// One answer on the page, built from a stream's events or from a stored message.

import { button, el, iconButton, notice } from "../dom.js";
import { QuestionCard, drawAsked, wasQuestion } from "./approvals.js";
import { copyButton } from "./clipboard.js";
import { writtenFile } from "./files.js";
import { Markdown } from "./markdown.js";
import { stateFor } from "./outcome.js";
import { Plan } from "./plan.js";
import { textOf } from "./prompt.js";

const FINISHES = { cancelled: "stopped", length: "cut-short" };

export class Answer {
  /** The message's id, once the history has been read. */
  id = null;
  /** How it ended: "stop", "length", "cancelled" or "error", with the server's words in `error`. */
  finish = null;
  error = null;
  #surface;
  #conversation;
  #unprompted;
  #texts = [];
  #calls = new Map();
  #waiting = new Map();
  #plan;
  #paths = new Set();
  #files = el("div.files");
  /** The text or reasoning block that the next delta of the same kind is appended to. */
  #current = null;
  /** The note about a retry, which stays until the next event, and the one about a restart. */
  #retrying = null;
  #restarted = null;

  /** An answer that is `unprompted` has a prompt of the app's own, which the user cannot send again. */
  constructor(surface, conversation, unprompted) {
    this.#unprompted = unprompted;
    this.#surface = surface;
    this.#conversation = conversation;
    this.#plan = new Plan(surface.label);
    this.element = el("article.answer.live", { ariaLabel: surface.label("answer"), part: "answer" });
  }

  static stored(surface, conversation, { data, parts }) {
    const answer = new Answer(surface, conversation, data.unprompted);
    answer.element.classList.toggle("instruction", data.role === "system");
    for (const { data: part } of parts) {
      if (part.type === "text") answer.take("text-delta", part);
      if (part.type === "reasoning") answer.take("reasoning-delta", part);
      if (part.type === "tool") {
        const { input, output, title, cause, answer: given } = part.state;
        answer.take("tool-call", { ...part, arguments: input, title });
        answer.#finishCall({ ...part, output, cause, answer: given });
      }
    }
    const { input, output, cache_read: cached, cache_write: written, estimated } = data.tokens ?? {};
    const usage = { input: input + cached + written, cached, output, cost: data.cost, estimated };
    answer.#end(data.finish ?? "stop", usage, data.error);
    return answer;
  }

  get text() {
    return this.#texts.map((part) => part.text).join("");
  }

  shows(message) {
    const { role, finish = "stop" } = message.data;
    return role !== "user" && finish === this.finish && textOf(message) === this.text;
  }

  /** Resolves to what a screen reader is told of the finished answer. A failure is an alert already. */
  async spoken() {
    if (this.finish === "cancelled") return this.#surface.label("stopped");
    return (await Promise.all(this.#texts.map((part) => part.spoken()))).join("\n");
  }

  take(event, data) {
    const surface = this.#surface;
    const { Reasoning, Tool, Approval } = surface.presenter;
    const respond = (response) => this.#conversation.respond(data.call_id, response);
    if (event !== "heartbeat") this.#retrying?.remove();
    switch (event) {
      case "text-delta":
        if (!(this.#current instanceof Markdown)) this.#texts.push(this.#add(new Markdown(surface)));
        return this.#current.append(data.text);
      case "text-reset":
        return this.#cutText(data.text.length);
      case "reasoning-delta":
        if (!(this.#current instanceof Reasoning)) this.#add(new Reasoning(surface));
        return this.#current.append(data.text);
      case "tool-call":
        return this.#calls.set(data.call_id, { ...data, card: this.#add(new Tool(surface, data)) });
      case "tool-result":
      case "tool-error":
        return this.#finishCall(data);
      case "permission-request":
        return this.#wait(data.call_id, new Approval(surface, data, respond));
      case "question":
        return this.#wait(data.call_id, new QuestionCard(surface, data, respond));
      case "permission-resolved":
        return this.#stopWaiting(data.call_id);
      case "question-resolved":
        if (this.#calls.has(data.call_id)) this.#calls.get(data.call_id).answer = data.answer;
        return this.#stopWaiting(data.call_id);
      case "handoff":
        return this.#add({ element: this.#note("handed-over", { name: data.to }) });
      case "retrying":
        return this.element.append((this.#retrying = this.#note("retrying", { seconds: Math.ceil(data.seconds) })));
      case "resumed":
        // The current block stays open above the note, because a word or a code block may span the pause.
        if (data.reason !== "wait") this.element.append((this.#restarted ??= this.#note("restarted")));
        return;
      case "file":
        // A file outside the workspace cannot be downloaded.
        return data.path.startsWith("/") ? this.element.append(this.#note("wrote", data)) : this.offer(data.path);
      case "done": {
        const { input_tokens, output_tokens: output, cache_read_input_tokens: cached, cost, estimated } = data.usage;
        const input = input_tokens + cached + data.usage.cache_creation_input_tokens;
        return this.#end(data.finish_reason, { input, cached, output, cost, estimated });
      }
      case "agent-error":
        return this.#end("error", {}, data.error_message);
    }
  }

  /** Offer a file that the agent wrote for download. */
  offer(path) {
    if (this.#paths.has(path)) return;
    this.#paths.add(path);
    this.#files.append(writtenFile(this.#surface, path, this.#conversation.routeOf(path)));
    if (!this.finish) this.element.append(this.#files);
  }

  #add(part) {
    if (this.#current instanceof this.#surface.presenter.Reasoning) this.#current.finish();
    this.element.append(part.element);
    return (this.#current = part);
  }

  /** A note that has no label is not shown. Some are for developers, and only the console has those. */
  #note(name, values) {
    return el("p.aside", { role: "status" }, this.#surface.label(name, values));
  }

  /** The runtime withdrew all but the first `length` characters. */
  #cutText(length) {
    this.#texts = this.#texts.map((old) => {
      const kept = old.text.slice(0, length);
      length -= kept.length;
      if (kept === old.text) return old;
      const shorter = new Markdown(this.#surface);
      shorter.append(kept);
      old.element.replaceWith(shorter.element);
      if (this.#current === old) this.#current = shorter;
      return shorter;
    });
  }

  #finishCall(result) {
    const call = this.#calls.get(result.call_id);
    if (!call) return;
    this.#calls.delete(result.call_id);
    const { card, tool, arguments: input, output, cause, answer } = { ...call, ...result };
    const state = stateFor(cause);
    card.finish(state, output);
    if (wasQuestion(input, state, answer)) {
      card.element.replaceWith(drawAsked(this.#surface.label, input, state, answer));
    } else if (state === "completed" && this.#plan.take(tool, input, output)) {
      card.element.replaceWith(this.#plan.element);
    }
  }

  #wait(callId, card) {
    this.#waiting.set(callId, this.#add(card));
    this.#calls.get(callId)?.card.element.classList.add("held");
    this.#cardsMoved();
    // The card takes the focus and not its button, so that a stray Enter approves nothing.
    if (this.#surface.isIdle) card.element.focus({ preventScroll: true });
  }

  #stopWaiting(callId) {
    const card = this.#waiting.get(callId)?.element;
    if (card?.contains(this.#surface.focused)) this.#surface.composer.focus();
    card?.remove();
    this.#waiting.delete(callId);
    this.#calls.get(callId)?.card.element.classList.remove("held");
    this.#cardsMoved();
  }

  #cardsMoved() {
    for (const card of this.#waiting.values()) card.delayClicks();
  }

  #end(finish, usage, error) {
    const { label, presenter } = this.#surface;
    Object.assign(this, { finish, error });
    for (const callId of this.#waiting.keys()) this.#stopWaiting(callId);
    for (const call_id of this.#calls.keys()) this.#finishCall({ call_id, output: "", cause: "stopped" });
    this.#add({ element: this.#files });
    if (error) {
      const retry = !this.#unprompted && button(label("retry"), () => this.#conversation.retry(), "latest");
      this.element.append(notice("error", label("failed"), presenter.explain(new Error(error), this.#surface), retry));
    }
    const again = () => {
      this.#surface.composer.focus();
      this.#conversation.replace(this);
    };
    const notes = [FINISHES[finish] && label(FINISHES[finish]), ...presenter.describeUsage(usage)];
    this.element.append(
      el(
        "footer",
        this.text && copyButton(this.#surface, label("copy-answer"), this.text),
        presenter.revises && !this.#unprompted && iconButton("again", label("regenerate"), again, "latest"),
        notes.filter(Boolean).join(" · "),
      ),
    );
    this.element.classList.remove("live");
  }
}
