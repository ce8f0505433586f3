// A box to write in, which grows with its text and submits its form on Enter.

import { el } from "../dom.js";

export const hasKeyboard = matchMedia("(hover)");

/** Safari ends a composition before the keydown of the Enter that ends it, and marks that with this code. */
const IME_KEY = 229;

export class Field {
  constructor(name) {
    this.input = el("textarea", { rows: 1, dir: "auto", ariaLabel: name, onkeydown: submitOnEnter });
    this.element = el("div.field", { oninput: () => this.#fit() }, this.input);
  }

  get text() {
    return this.input.value;
  }

  set text(text) {
    this.input.value = text;
    this.#fit();
  }

  /** The styles size the box by an unseen copy of its text, which works even while the chat is hidden. */
  #fit() {
    this.element.dataset.text = this.text;
  }
}

function submitOnEnter(event) {
  const isComposing = event.isComposing || event.keyCode === IME_KEY;
  // On a phone's keyboard Enter is the only way to start a new line.
  if (event.key !== "Enter" || event.shiftKey || isComposing || !hasKeyboard.matches) return;
  event.preventDefault();
  event.target.form.requestSubmit();
}
