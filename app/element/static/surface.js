// The part of a page on which conversations are shown: the transcript, the message box, and what goes wrong.

import { Renderer } from "./client/renderer.js";
import { Composer } from "./composer/composer.js";
import { el } from "./dom.js";
import { ignoreRepeats } from "./presses.js";
import { Problem } from "./problem.js";
import { Scroll } from "./transcript/scroll.js";

const ANNOUNCEMENT_MS = 10_000;

export class Surface {
  /** The `Conversation` that is shown now. */
  conversation = null;
  isClosed = false;
  problem = new Problem(this);
  #root;
  #announcer = el("div.announcer", { ariaLive: "polite" });

  /**
   * `root` holds a `.scroller`, and a `.dock` with a `form.composer` that has `.controls`. This fills them in.
   *
   * `presenter` has what differs between readers: the cards `Reasoning`, `Tool` and `Approval`, the words of
   * `explain(error, surface)` and `describeUsage(usage)`, and `revises`, which offers Edit and Regenerate.
   */
  constructor(root, { api, label, presenter }) {
    Object.assign(this, { api, label, presenter, renderer: new Renderer(api) });
    this.#root = root;
    this.list = el("section.transcript", { ariaLabel: label("conversation") });
    const [scroller, dock] = [root.querySelector(".scroller"), root.querySelector(".dock")];
    scroller.append(this.list);
    this.scroll = new Scroll(scroller, label);
    this.composer = new Composer(this, root);
    dock.prepend(this.scroll.button, this.problem.element);
    ignoreRepeats(scroller, dock);
    root.append(this.#announcer);
  }

  /** In a shadow root, this is null while the focus is elsewhere on the page. */
  get focused() {
    return this.#root.getRootNode().activeElement;
  }

  /** Whether the focus can move without interrupting the user. */
  get isIdle() {
    const { input } = this.composer.field;
    return this.focused === document.body || (this.focused === input && !input.value);
  }

  /** The page is going, or is no longer this visitor's. */
  close() {
    this.isClosed = true;
    this.composer.close();
    this.conversation?.close();
  }

  /** Tell a screen reader. The words go again, so that they are not met a second time in the page. */
  announce(words) {
    const announcement = this.#announcer.appendChild(el("p", words));
    setTimeout(() => announcement.remove(), ANNOUNCEMENT_MS);
  }
}
