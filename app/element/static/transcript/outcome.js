// How a tool call stands, as a mark and, if it gave no result, the reason in words.

import { el } from "../dom.js";
import { icon } from "../icons.js";

/** A call's state is also the name of its label: running, completed, refused, lapsed, stopped or error. */
export const stateFor = (cause) => (cause === "failed" ? "error" : (cause ?? "completed"));

export class Outcome {
  mark = el("span.state", { role: "img" });
  words = el("span.cause", { ariaHidden: true });
  #label;

  constructor(label) {
    this.#label = label;
  }

  show(card, state) {
    card.dataset.state = state;
    this.mark.ariaLabel = this.#label(state);
    if (state === "running") return;
    this.mark.replaceChildren(icon(state === "completed" ? "check" : "close"));
    this.words.textContent = state === "completed" ? "" : this.#label(state);
  }
}
