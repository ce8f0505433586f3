// The prompts and answers on the page, in order.
//
// A message is shown before the server has named it. Reading the history gives it its id, and leaves it in
// place, so that the reader keeps their selection, their focus and their open cards.

import { button } from "../dom.js";
import { Answer } from "./answer.js";
import { Prompt } from "./prompt.js";

export class Transcript {
  /** Each is a `Prompt` or an `Answer`. */
  #views = [];
  /** The prompts that the server has yet to accept, which come last. */
  unsent = [];
  /** How many of the session's messages come before the first one here. */
  offset = 0;
  #surface;
  #conversation;
  #earlier;

  constructor(surface, conversation) {
    this.#surface = surface;
    this.#conversation = conversation;
    this.#earlier = button(surface.label("earlier"), () => conversation.showEarlier(), "earlier");
    this.#draw();
  }

  get firstQueued() {
    return this.#views.find((view) => view.queuedAs);
  }

  get lastPrompt() {
    return this.#views.findLast((view) => view instanceof Prompt);
  }

  addUnsent(message) {
    const prompt = new Prompt(this.#surface, this.#conversation, message);
    this.unsent.push(prompt);
    this.#draw();
    return prompt;
  }

  /** The server has accepted the prompt, as the turn with this stream. */
  accept(prompt, streamId) {
    this.unsent = this.unsent.filter((other) => other !== prompt);
    this.#views.push(prompt);
    prompt.queueAs(streamId);
    this.#draw();
  }

  /** An answer goes before the prompts that wait for it to end. */
  addAnswer(unprompted) {
    const answer = new Answer(this.#surface, this.#conversation, unprompted);
    this.#place(answer);
    this.#draw();
    return answer;
  }

  remove(view) {
    this.#views = this.#views.filter((other) => other !== view);
    this.unsent = this.unsent.filter((other) => other !== view);
    this.#draw();
  }

  /** Remove a message, and all that follow it. */
  cutFrom(view) {
    const [, ...later] = this.#views.includes(view) ? this.#views.splice(this.#views.indexOf(view)) : [];
    for (const gone of later) gone.rescueEdit?.();
    this.#draw();
  }

  /**
   * Show the last page of the history, which ends with a prompt for each of the `queued` streams. `live` is the
   * answer that is being written, if it is on the page. Returns the messages that were not there before.
   */
  showLatest({ offset, messages }, queued, live) {
    const start = offset ? Math.max(0, this.#views.findIndex((view) => view.id === messages[0]?.id)) : 0;
    const spare = new Set(this.#views.splice(start));
    const added = [];
    messages.forEach((message, index) => {
      let view = [...spare].find((it) => (it.id ?? message.id) === message.id && it.shows(message));
      if (!spare.delete(view)) added.push((view = this.#stored(message)));
      view.id = message.id;
      view.queueAs?.(queued[index - (messages.length - queued.length)] ?? null);
      this.#views.push(view);
    });
    for (const gone of spare) gone.rescueEdit?.();
    this.offset = offset - start;
    if (live) this.#place(live);
    this.#draw();
    return added;
  }

  /** Show the page that comes before the first message here. Returns its messages. */
  showEarlier({ offset, messages }) {
    const added = messages.map((message) => this.#stored(message));
    this.#views.unshift(...added);
    this.offset = offset;
    this.#draw();
    return added;
  }

  #stored(message) {
    const kind = message.data.role === "user" ? Prompt : Answer;
    return Object.assign(kind.stored(this.#surface, this.#conversation, message), { id: message.id });
  }

  #place(answer) {
    const next = this.firstQueued;
    this.#views.splice(next ? this.#views.indexOf(next) : this.#views.length, 0, answer);
  }

  /** Moving an element would drop its focus, so those that are in place are left alone. */
  #draw() {
    if (this.#conversation.isClosed) return;
    const list = this.#surface.list;
    const elements = [...this.#views, ...this.unsent].map((view) => view.element);
    const wanted = new Set(this.offset ? [this.#earlier, ...elements] : elements);
    for (const element of [...list.children]) if (!wanted.has(element)) element.remove();
    let next = list.firstChild;
    for (const element of wanted) {
      if (element === next) next = next.nextSibling;
      else list.insertBefore(element, next);
    }
  }
}
