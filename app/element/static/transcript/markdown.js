// Shows growing Markdown. The server renders it; finished blocks are sent once and never touched again.

import { el } from "../dom.js";
import { copy } from "./clipboard.js";

// Under Trusted Types, HTML gets into the page through this policy alone.
const rules = { createHTML: (html) => html };
const policy = globalThis.trustedTypes?.createPolicy("rendered-markdown", rules) ?? rules;

export class Markdown {
  element = el("div.prose", { onclick: (event) => this.#copyCode(event) });
  text = "";
  #surface;
  /** How much of `text` is rendered, and the source and elements of its unfinished last block. */
  #shown = 0;
  #rest = "";
  #open = [];
  /** Shows the text that is not rendered yet, while the server is slow or unavailable. */
  #plain = el("p.plain", { dir: "auto" });
  #readers = [];

  constructor(surface) {
    this.#surface = surface;
  }

  append(text) {
    this.text += text;
    this.element.ariaBusy = true;
    this.#surface.renderer.add(this);
  }

  /** Resolves to the text without its marks, once all of it is on the page. */
  async spoken() {
    if (this.#shown < this.text.length) await new Promise((resume) => this.#readers.push(resume));
    return this.element.innerText;
  }

  /** The next `source` to render, of at most `room` characters. It reaches to `end` in the text. */
  unrendered(room) {
    let end = Math.min(this.text.length, this.#shown + room - this.#rest.length);
    const partial = end < this.text.length;
    if (this.text.codePointAt(end - 1) > 0xffff) end -= 1;
    return { source: this.#rest + this.text.slice(this.#shown, end), end, partial };
  }

  /** Returns whether that was all of the text. */
  show({ settled, rest, open }, end) {
    const place = (block) => {
      const old = this.#open.shift();
      return old ? update(old, block) : this.element.appendChild(block);
    };
    this.#plain.remove();
    this.#parse(settled).forEach(place);
    const unfinished = this.#parse(open).map(place);
    this.#open.forEach((extra) => extra.remove());
    this.#open = unfinished;
    this.#rest = rest;
    this.#shown = end;
    if (end < this.text.length) return false;
    this.element.ariaBusy = false;
    this.#wakeReaders();
    return true;
  }

  showPlain() {
    this.#plain.textContent = this.text.slice(this.#shown);
    this.element.append(this.#plain);
    this.#wakeReaders();
  }

  #wakeReaders() {
    for (const resume of this.#readers.splice(0)) resume();
  }

  #parse(html) {
    const { content } = el("template", { innerHTML: policy.createHTML(html) });
    const { label } = this.#surface;
    for (const control of content.querySelectorAll(".copy-code")) control.textContent = label("copy-code");
    for (const link of content.querySelectorAll(".image")) link.prepend(`${label("image")}: `);
    for (const block of content.children) block.dir = block.matches(".code") ? "ltr" : "auto";
    return [...content.children];
  }

  #copyCode({ target }) {
    if (!target.matches(".copy-code")) return;
    let block = target.closest(".code");
    let code = "";
    do {
      code += block.querySelector("code").textContent;
      block = block.nextElementSibling;
    } while (block?.matches(".continued"));
    copy(this.#surface, code.replace(/\n$/, ""), target);
  }
}

/** Replace a block, but keep a growing code block's frame: its scroll position, and its button mid-click. */
function update(old, block) {
  if (old.isEqualNode(block)) return old;
  if (old.matches(".code") && block.matches(".code") && old.firstChild.isEqualNode(block.firstChild)) {
    old.querySelector("code").replaceWith(block.querySelector("code"));
    return old;
  }
  old.replaceWith(block);
  return block;
}
