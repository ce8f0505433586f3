// The message box: the draft's text and files, with Send and Stop.

import { el, iconButton } from "../dom.js";
import { delayClicks } from "../presses.js";
import { forThisTab } from "../storage.js";
import { draftKey, dropDrafts } from "./drafts.js";
import { Field, hasKeyboard } from "./field.js";
import { Tray } from "./tray.js";

const storable = ({ text, files }) => ({ text, files: files.map(({ blob, ...file }) => file) });

export class Composer {
  #surface;
  #attach;
  #send;
  #stop;
  #draftKey = null;
  #sending = null;
  /** Messages that have left the box. They stay in the stored draft, since the page may go before they arrive. */
  #inFlight = new Set();
  /** A message that was sent and got no reply, so that the server may or may not have it. */
  #unconfirmed = null;

  /** Files can be dropped anywhere on `root`. */
  constructor(surface, root) {
    const { label } = surface;
    const form = root.querySelector(".composer");
    const picker = el("input", { type: "file", multiple: true, hidden: true });
    this.#surface = surface;
    this.field = new Field(label("message"));
    this.field.input.placeholder = label("placeholder");
    this.tray = new Tray(surface, () => this.#changed());
    this.#attach = iconButton("clip", label("attach"), () => picker.click());
    this.#stop = iconButton("stop", label("stop"), () => this.#pressStop(), "stop");
    this.#send = iconButton("up", label("send"), () => form.requestSubmit(), "primary");
    form.prepend(this.tray.element, this.field.element, picker);
    form.querySelector(".controls").prepend(this.#attach);
    form.querySelector(".controls").append(el("div.sending", this.#stop, this.#send));

    form.onsubmit = (event) => {
      event.preventDefault();
      this.#sending = this.#submit();
    };
    form.oninput = () => this.#changed();
    form.onpaste = (event) => this.#paste(event);
    picker.onchange = () => {
      this.tray.add([...picker.files]);
      picker.value = "";
      this.focus();
    };
    this.#takeDropsOn(root);
    this.showRunning(false);
  }

  get isEmpty() {
    return !this.field.text.trim() && this.tray.isEmpty;
  }

  get isRunning() {
    return !this.#stop.hidden;
  }

  showRunning(running) {
    if (!running && this.#surface.focused === this.#stop) this.focus();
    this.#stop.hidden = !running;
    this.#changed();
  }

  /** `limits` is an agent's `attachments`. */
  limitFiles(limits) {
    this.tray.limits = limits;
    this.#attach.hidden = !limits.max_count;
  }

  /** Bring back the draft that the visitor has at this `place` in this tab, and keep it there from now on. */
  keepDraftAt(place) {
    const { visitor } = this.#surface.api;
    dropDrafts({ spared: visitor });
    this.#draftKey = draftKey(visitor, place);
    const { text = "", files = [], inFlight = [], unconfirmed = null } = forThisTab.get(this.#draftKey) ?? {};
    this.#unconfirmed = unconfirmed;
    for (const message of [...inFlight, { text, files }].reverse()) this.putBack(message);
  }

  /** Leave the stored draft as it is, for the next page. */
  close() {
    this.#draftKey = null;
  }

  hold(message) {
    this.#inFlight.add(message);
    this.#changed();
  }

  release(message) {
    this.#inFlight.delete(message);
    this.#changed();
  }

  markUnconfirmed(message) {
    this.#unconfirmed = message && storable(message);
    this.#changed();
  }

  /** Returns whether this prompt of the history is the unconfirmed message, which then leaves the box. */
  confirm(prompt) {
    if (!this.#unconfirmed || !prompt?.equals(this.#unconfirmed)) return false;
    this.takeBack(this.#unconfirmed);
    this.markUnconfirmed(null);
    return true;
  }

  /** Put a message that was not sent ahead of whatever has been written since. */
  putBack({ text, files }) {
    this.field.text = [text, this.field.text].filter(Boolean).join("\n\n");
    this.tray.restore(files);
  }

  /** Undo `putBack`, unless the user has changed that text. */
  takeBack({ text, files }) {
    if (this.field.text.startsWith(text)) this.field.text = this.field.text.slice(text.length).trim();
    this.tray.release(files);
  }

  /** Resolves once the uploads have ended, and the server has answered any message that waited for them. */
  async settled() {
    await this.tray.uploaded();
    await this.#sending;
  }

  /** Does nothing on a phone, where the on-screen keyboard would cover the answer. */
  focus() {
    if (hasKeyboard.matches) this.field.input.focus({ preventScroll: true });
  }

  async #submit() {
    const { conversation } = this.#surface;
    const isWhole = await this.tray.uploaded();
    if (!isWhole || this.isEmpty || conversation.isClosed) return;
    const message = { text: this.field.text.trim(), files: this.tray.files };
    this.field.text = "";
    this.tray.release(message.files);
    this.focus();
    delayClicks(this.#stop);
    await conversation.send(message);
  }

  #pressStop() {
    delayClicks(this.#stop, this.#send);
    this.#surface.conversation.stop();
    this.focus();
  }

  #paste(event) {
    const { files, types } = event.clipboardData;
    // Spreadsheets and word processors add a picture of the text that is copied from them.
    const isRichText = types.includes("text/html") && types.includes("text/plain");
    if (!files.length || isRichText || this.#attach.hidden) return;
    event.preventDefault();
    this.tray.add([...files]);
  }

  #takeDropsOn(root) {
    const showTarget = (shown) => root.toggleAttribute("data-dropping", shown);
    const withFiles = (act) => (event) => {
      if (!event.dataTransfer.types.includes("Files")) return;
      event.preventDefault(); // or the browser would leave the page to show the file
      if (!this.#attach.hidden) act(event);
    };
    root.append(el("div.drop-target", this.#surface.label("drop")));
    root.ondragover = withFiles(() => showTarget(true));
    root.ondragleave = withFiles(({ relatedTarget }) => showTarget(root.contains(relatedTarget)));
    root.ondrop = withFiles(({ dataTransfer }) => {
      showTarget(false);
      this.tray.add([...dataTransfer.files]);
      this.focus();
    });
  }

  #changed() {
    this.#send.disabled = this.isEmpty;
    this.#send.hidden = this.isEmpty && this.isRunning;
    const written = storable({ text: this.field.text, files: this.tray.files });
    const draft = { ...written, inFlight: [...this.#inFlight].map(storable), unconfirmed: this.#unconfirmed };
    if (this.#draftKey) forThisTab.set(this.#draftKey, (!this.isEmpty || this.#inFlight.size > 0) && draft);
  }
}
