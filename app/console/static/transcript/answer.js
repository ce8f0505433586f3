// One answer on the page, built from a stream's events or from a stored message.

import { $, button, el, icon, notice } from "../dom.js";
import { ApprovalCard, QuestionCard } from "./approvals.js";
import { ReasoningCard, ToolCard } from "./cards.js";
import { copyButton } from "./clipboard.js";
import { Markdown } from "./markdown.js";

const FINISHES = { cancelled: "Stopped", length: "Cut short: the model ran out of room" };

export class Answer {
  element = el("article.answer.live", { ariaLabel: "Answer" });
  #actions;
  #texts = [];
  #tools = new Map();
  #waiting = new Map();
  /** The text or reasoning block that the next delta of the same kind is appended to. */
  #current = null;
  /** The note about a retry, which stays until the next event. */
  #retrying = null;
  #restarted = el("p.aside", { role: "status" }, "Continued after a server restart");

  /** `actions` has `retry()`, and for a live answer `respond(callId, response)`. */
  constructor(actions) {
    this.#actions = actions;
  }

  static stored({ data, parts }, actions) {
    const answer = new Answer(actions);
    for (const { data: part } of parts) {
      if (part.type === "text") answer.take("text-delta", part);
      if (part.type === "reasoning") answer.take("reasoning-delta", part);
      if (part.type === "tool") {
        const { status, input, output, title } = part.state;
        answer.take("tool-call", { ...part, arguments: input, title });
        answer.take(status === "error" ? "tool-error" : "tool-result", { ...part, output });
      }
    }
    const { input, output, cache_read: read, cache_write: written, estimated } = data.tokens ?? {};
    answer.#end(data.finish, describeUsage(input + read + written, read, output, data.cost, estimated), data.error);
    return answer;
  }

  take(event, data) {
    const respond = (response) => this.#actions.respond(data.call_id, response);
    if (event !== "heartbeat") this.#retrying?.remove();
    switch (event) {
      case "text-delta":
        if (!(this.#current instanceof Markdown)) this.#texts.push(this.#add(new Markdown()));
        return this.#current.append(data.text);
      case "text-reset":
        return this.#cutText(data.text.length);
      case "reasoning-delta":
        if (!(this.#current instanceof ReasoningCard)) this.#add(new ReasoningCard());
        return this.#current.append(data.text);
      case "tool-call":
        return this.#tools.set(data.call_id, this.#add(new ToolCard(data.tool, data.title, data.arguments)));
      case "tool-result":
        return this.#tools.get(data.call_id)?.finish("completed", data.output);
      case "tool-error":
        return this.#tools.get(data.call_id)?.finish("error", data.output);
      case "permission-request":
        return this.#wait(data.call_id, new ApprovalCard(data, respond));
      case "question":
        return this.#wait(data.call_id, new QuestionCard(data, respond));
      case "permission-resolved":
      case "question-resolved":
        return this.#stopWaiting(data.call_id);
      case "handoff":
        return this.#add({ element: el("p.aside", icon("spark"), `Handed over to ${data.to}`) });
      case "retrying":
        this.#retrying = el("p.aside", { role: "status" }, `Trying the model again in ${Math.ceil(data.seconds)} s`);
        return this.element.append(this.#retrying);
      case "resumed":
        // The current block stays open above the note, because a word or a code block may span the pause.
        if (data.reason !== "wait") this.element.append(this.#restarted);
        return;
      case "file":
        if ([...this.#tools.values()].some((tool) => tool.hasDiffOf(data.path))) return;
        return this.element.append(el("p.aside", icon("file"), `Wrote ${data.path}`));
      case "done": {
        const { input_tokens, output_tokens, cache_read_input_tokens: read, cost, estimated } = data.usage;
        const input = input_tokens + read + data.usage.cache_creation_input_tokens;
        return this.#end(data.finish_reason, describeUsage(input, read, output_tokens, cost, estimated));
      }
      case "agent-error":
        return this.#end("error", [], data.error_message);
    }
  }

  #add(part) {
    if (this.#current instanceof ReasoningCard) this.#current.finish();
    this.element.append(part.element);
    return (this.#current = part);
  }

  /** The runtime withdrew all but the first `length` characters. */
  #cutText(length) {
    this.#texts = this.#texts.map((old) => {
      const kept = old.text.slice(0, length);
      length -= kept.length;
      if (kept === old.text) return old;
      const shorter = new Markdown();
      shorter.append(kept);
      old.element.replaceWith(shorter.element);
      if (this.#current === old) this.#current = shorter;
      return shorter;
    });
  }

  #wait(callId, card) {
    this.#waiting.set(callId, this.#add(card));
    this.#tools.get(callId)?.element.classList.add("held");
    // The card takes the focus and not its button, so that a stray Enter approves nothing.
    const { activeElement } = document;
    const idle = activeElement === document.body || (activeElement === $("#composer textarea") && !activeElement.value);
    if (idle) card.element.focus({ preventScroll: true });
  }

  #stopWaiting(callId) {
    this.#waiting.get(callId)?.element.remove();
    this.#waiting.delete(callId);
    this.#tools.get(callId)?.element.classList.remove("held");
    if (document.activeElement === document.body && matchMedia("(hover)").matches) $("#composer textarea").focus();
  }

  #end(finish, usage, error) {
    for (const callId of this.#waiting.keys()) this.#stopWaiting(callId);
    for (const tool of this.#tools.values()) {
      if (tool.running) tool.finish("error", "The turn ended before this tool finished.");
    }
    if (error) {
      const retry = button("Retry", this.#actions.retry, "retry");
      this.element.append(notice("error", "The agent could not finish", error, retry));
    }
    const text = this.#texts.map((part) => part.text).join("");
    const notes = [FINISHES[finish], ...usage].filter(Boolean).join(" · ");
    this.#add({ element: el("footer", text && copyButton("Copy the answer", text), notes) });
    this.element.classList.remove("live");
  }
}

function describeUsage(input, cached, output, cost, estimated) {
  const label = estimated ? "Estimated tokens" : "Tokens";
  const ofWhich = cached ? ` (${cached.toLocaleString()} cached)` : "";
  return [
    input + output > 0 && `${label}: ${input.toLocaleString()} in${ofWhich}, ${output.toLocaleString()} out`,
    cost > 0 && `$${cost.toFixed(cost < 0.1 ? 4 : 2)}`,
  ];
}
