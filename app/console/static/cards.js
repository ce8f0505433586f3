// The folding cards of an answer: reasoning and tool calls.

import { asJson } from "../../element/static/client/json.js";
import { el } from "../../element/static/dom.js";
import { icon } from "../../element/static/icons.js";
import { Outcome } from "../../element/static/transcript/outcome.js";
import { escapeUnseen } from "../../element/static/unseen.js";
import { drawDiff, drawTally, splitEdits } from "./diff.js";

const block = (text, kind = "output") => el(`pre.block.${kind}`, { tabIndex: 0 }, text);
export const commandBlock = (text) => block(escapeUnseen(text), "command");
export const jsonBlock = (value) => block(escapeUnseen(asJson(value, "  ")), "json");
/** The arguments that a card has not shown in another way. */
export const restBlock = (rest) => (Object.keys(rest).length ? jsonBlock(rest) : "");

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
  #outcome;
  #body = el("div.body");
  #subject;
  #edits;
  #rest;
  #output = "";

  constructor({ label }, { tool, title, arguments: input }) {
    this.#outcome = new Outcome(label);
    ({ edits: this.#edits, rest: this.#rest } = splitEdits(input));
    const edited = this.#edits.length > 0;
    const files = new Set(this.#edits.map(({ path }) => path?.split("/").pop()).filter(Boolean));
    this.#subject = [...files].join(", ") || (title !== tool && title) || "";
    const summary = el(
      "summary",
      icon(edited ? "edit" : "terminal"),
      el("b", escapeUnseen(tool)),
      el("span.subject", escapeUnseen(this.#subject)),
      edited && drawTally(this.#edits),
      this.#outcome.words,
      this.#outcome.mark,
      icon("chevron"),
    );
    this.element = el("details.card.tool", { ontoggle: () => this.#draw() }, summary, this.#body);
    this.#outcome.show(this.element, "running");
  }

  finish(state, output) {
    this.#output = output;
    this.#outcome.show(this.element, state);
    if (this.#edits.length && state === "completed") this.element.open = true;
    this.#draw();
  }

  /** Draws the body only when the card is open, since a turn can have hundreds of long tool outputs. */
  #draw() {
    if (!this.element.open) return;
    const { command, ...others } = this.#rest;
    const parts = this.#edits.map(({ path, lines }) => drawDiff({ path: path !== this.#subject && path, lines }));
    const showsOutput = this.#output && (!parts.length || this.element.dataset.state !== "completed");
    if (typeof command === "string") parts.push(commandBlock(`$ ${command}`), restBlock(others));
    else parts.push(parts.length ? restBlock(this.#rest) : jsonBlock(this.#rest));
    if (showsOutput) parts.push(block(this.#output));
    this.#body.replaceChildren(...parts);
  }
}
