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
    const { label, presenter, composer } = this.#surface;
    const close = (then) => () => {
      this.clear();
      composer.focus();
      then?.();
    };
    const mayRetry = retry && error.transient;
    const action = mayRetry ? button(label("retry"), close(retry)) : iconButton("close", label("dismiss"), close());
    this.element.replaceChildren(notice("error", title, presenter.explain(error, this.#surface), action));
  }

  /** With a `title`, only the problem that has it is cleared. */
  clear(title) {
    if (!title || title === this.element.querySelector("b")?.textContent) this.element.replaceChildren();
  }
}
