// Keeps the end of the conversation in view as it grows, unless the user has scrolled away from it.

import { iconButton } from "../dom.js";

const NEAR_PIXELS = 40;

export class Scroll {
  #scroller;
  #following = true;
  #lastTop = 0;

  constructor(scroller, label) {
    this.#scroller = scroller;
    this.button = iconButton("down", label("to-end"), () => this.toEnd(), "to-end");
    this.button.hidden = true;
    scroller.onscroll = () => this.#moved();
    const growth = new ResizeObserver(() => this.#following && this.toEnd());
    for (const part of [scroller, ...scroller.children]) growth.observe(part);
  }

  toEnd() {
    this.#scroller.scrollTop = this.#scroller.scrollHeight;
    this.#lastTop = this.#scroller.scrollTop;
    this.button.hidden = this.#following = true;
  }

  #moved() {
    const { scrollTop, scrollHeight, clientHeight } = this.#scroller;
    const fromEnd = scrollHeight - scrollTop - clientHeight;
    // Content that shrinks also moves the view up, but leaves it at the very end.
    if (scrollTop < this.#lastTop && fromEnd > 1) this.#following = false;
    else if (fromEnd < NEAR_PIXELS) this.#following = true;
    this.#lastTop = scrollTop;
    this.button.hidden = this.#following;
  }
}
