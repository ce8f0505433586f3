// Reports, above the message box, something the user asked for that did not work.

import { button, el, iconButton, notice } from "./dom.js";

export class Problem {
  element = el("div.problem");
  #surface;

  constructor(surface) {
    this.#surface = surface;
  }

  /** `retry` is offered only if the error may pass. */
  show(title, error, retry) {
    this.clear();
    this.add(title, error, retry);
  }

  /** As `show`, beside the problems that are there. */
  add(title, error, retry) {
    const { label, presenter, composer } = this.#surface;
    const close = (then) => () => {
      shown.remove();
      composer.focus();
      then?.();
    };
    const mayRetry = retry && error.transient && !error.isLasting;
    const action = mayRetry ? button(label("retry"), close(retry)) : iconButton("close", label("dismiss"), close());
    const shown = notice("error", title, presenter.explain(error, this.#surface), action);
    this.element.append(shown);
  }

  /** With a `title`, only the problem that has it is cleared. */
  clear(title) {
    for (const shown of [...this.element.children]) {
      if (!title || title === shown.querySelector("b").textContent) shown.remove();
    }
  }
}
