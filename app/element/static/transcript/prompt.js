// One of the user's messages on the page.

import { Field } from "../composer/field.js";
import { button, el, iconButton } from "../dom.js";
import { attachedFile } from "./files.js";

const partsOf = (message, type) => message.parts.map((part) => part.data).filter((it) => it.type === type);
export const textOf = (message) => partsOf(message, "text").map((part) => part.text).join("");

export class Prompt {
  /** The message's id, once the history has been read. */
  id = null;
  /** The stream of its turn, for as long as that waits for an earlier turn. */
  queuedAs = null;
  #surface;
  #conversation;
  #bubble;
  #footer = el("footer");
  /** The `Field` in which the message is being edited. */
  #editor = null;

  constructor(surface, conversation, { text, files }) {
    Object.assign(this, { text, files });
    this.#surface = surface;
    this.#conversation = conversation;
    this.#bubble = el("p", { dir: "auto", part: "prompt" }, text);
    const attached = el("div.files", files.map((file) => attachedFile(surface, file)));
    this.element = el("article.prompt", { ariaLabel: surface.label("you") }, attached, this.#bubble, this.#footer);
    this.#drawFooter();
  }

  static stored(surface, conversation, message) {
    return new Prompt(surface, conversation, { text: textOf(message), files: partsOf(message, "file") });
  }

  shows(message) {
    return message.data.role === "user" && this.equals({ text: textOf(message), files: partsOf(message, "file") });
  }

  equals({ text, files }) {
    const ids = (files) => String(files.map((file) => file.file_id));
    return text === this.text && ids(files) === ids(this.files);
  }

  /** `streamId` is null once it no longer waits. */
  queueAs(streamId) {
    if (streamId === this.queuedAs) return;
    this.queuedAs = streamId;
    this.element.classList.toggle("queued", Boolean(streamId));
    this.#drawFooter();
  }

  /** The message is about to leave the page, so what the user has typed over it moves to the message box. */
  rescueEdit() {
    if (!this.#editor) return;
    const { composer, focused } = this.#surface;
    if (this.#editor.text !== this.text) composer.putBack({ text: this.#editor.text, files: [] });
    if (this.element.contains(focused)) composer.focus();
  }

  #drawFooter() {
    const { label, presenter } = this.#surface;
    if (this.queuedAs) {
      const withdraw = button(label("withdraw"), () => this.#withdraw(withdraw), "quiet");
      this.#footer.replaceChildren(label("queued"), withdraw);
    } else {
      this.#footer.replaceChildren(presenter.revises ? iconButton("edit", label("edit"), () => this.#edit()) : "");
    }
  }

  async #withdraw(control) {
    const { composer } = this.#surface;
    composer.focus();
    control.disabled = true;
    if (await this.#conversation.cancel(this.queuedAs)) composer.putBack(this);
    else control.disabled = false;
  }

  #edit() {
    const { label, composer } = this.#surface;
    const field = (this.#editor = new Field(label("edited")));
    const send = el("button.primary", label("resend"));
    const close = () => {
      this.#editor = null;
      form.replaceWith(this.#bubble);
      this.#footer.querySelector("button").focus();
    };
    const actions = el("div.actions", el("small", label("edit-warning")), button(label("cancel"), close), send);
    const form = el("form.editor", field.element, actions);
    form.oninput = () => (send.disabled = !field.text.trim());
    form.onkeydown = (event) => {
      if (event.key !== "Escape" || event.isComposing) return;
      event.stopPropagation(); // or it would also stop the answer
      close();
    };
    form.onsubmit = async (event) => {
      event.preventDefault();
      if (send.disabled) return;
      send.disabled = true;
      if (await this.#conversation.replace(this, field.text.trim())) composer.focus();
      send.disabled = false;
    };
    field.text = this.text;
    send.disabled = !this.text;
    this.#bubble.replaceWith(form);
    field.input.focus();
  }
}
