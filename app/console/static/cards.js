// The folding cards of an answer: reasoning and tool calls.

import { el } from "../../element/static/dom.js";
import { icon } from "../../element/static/icons.js";
import { drawDiff, drawTally, editsIn } from "./diff.js";

export const block = (text) => el("pre.block", { tabIndex: 0 }, text);
export const asJson = (value) => JSON.stringify(value, null, 2);

export class ReasoningCard {
  #text = document.createTextNode("");
  #label = el("b", "Thinking");
  element = el(
    "details.card.reasoning.running",
    el("summary", icon("spark"), this.#label, icon("chevron")),
    el("p", this.#text),
  );

  append(text) {
    this.#text.appendData(text);
  }

  finish() {
    this.#label.textContent = "Reasoning";
    this.element.classList.remove("running");
  }
}

export class ToolCard {
  #state = el("span.state", { role: "img" });
  #body = el("div.body");
  #label;
  #input;
  #subject;
  #edits;
  #output = "";

  constructor({ label }, { tool, title, arguments: input }) {
    this.#label = label;
    this.#input = input ?? {};
    this.#edits = editsIn(input);
    const edited = this.#edits.length > 0;
    const files = new Set(this.#edits.map(({ path }) => path?.split("/").pop()).filter(Boolean));
    this.#subject = [...files].join(", ") || (title !== tool && title);
    const summary = el(
      "summary",
      icon(edited ? "edit" : "terminal"),
      el("b", tool),
      el("span.subject", this.#subject),
      edited && drawTally(this.#edits),
      this.#state,
      icon("chevron"),
    );
    this.element = el("details.card.tool", { ontoggle: () => this.#draw() }, summary, this.#body);
    this.#setState("running");
  }

  /** `output` is null if the call has no result. */
  finish(state, output) {
    this.#output = output ?? "The turn ended before this tool finished.";
    this.#setState(state);
    if (this.#edits.length && state === "completed") this.element.open = true;
    this.#draw();
  }

  #setState(state) {
    this.element.dataset.state = state;
    this.#state.ariaLabel = this.#label(state);
    this.#state.replaceChildren(state === "running" ? "" : icon(state === "error" ? "close" : "check"));
  }

  /** Draws the body only when the card is open, since a turn can have hundreds of long tool outputs. */
  #draw() {
    if (!this.element.open) return;
    const { command } = this.#input;
    const parts = this.#edits.map(({ path, lines }) => drawDiff({ path: path !== this.#subject && path, lines }));
    const showsOutput = this.#output && (!parts.length || this.element.dataset.state === "error");
    if (!parts.length) parts.push(block(typeof command === "string" ? `$ ${command}` : asJson(this.#input)));
    if (showsOutput) parts.push(block(this.#output));
    this.#body.replaceChildren(...parts);
  }
}
