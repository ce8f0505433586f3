// Shows growing Markdown. The server renders it; finished blocks are sent once and never touched again.

import { call } from "../client/api.js";
import { el } from "../dom.js";
import { copy } from "./clipboard.js";

// The limits of the render route.
const REQUEST_CHARACTERS = 24_000;
const REQUEST_TEXTS = 16;

const PAUSE_MS = 60;
const RETRY_MS = 2000;

// The page's security policy lets HTML in through this policy alone.
const rules = { createHTML: (html) => html };
const policy = globalThis.trustedTypes?.createPolicy("rendered-markdown", rules) ?? rules;

const stale = new Set();
let rendering = false;

export class Markdown {
  element = el("div.prose", { onclick: copyCode });
  text = "";
  /** How much of `text` is rendered, and the source and elements of its unfinished last block. */
  #shown = 0;
  #rest = "";
  #open = [];
  /** Shows the text that is not rendered yet, while the server is unavailable. */
  #plain = el("p.plain");

  append(text) {
    this.text += text;
    this.element.ariaBusy = true;
    stale.add(this);
    if (!rendering) Markdown.#renderStale();
  }

  /** Start the server's renderer, so that the first answer does not wait for it. */
  static warmUp() {
    new Markdown().append("");
  }

  static async #renderStale() {
    rendering = true;
    await null; // a whole history is appended synchronously, so wait and batch its requests
    while (stale.size) {
      const jobs = Markdown.#nextJobs();
      const startedAt = Date.now();
      let pause = RETRY_MS;
      try {
        const { rendered } = await call("POST", "console/render", { texts: jobs.map((job) => job.source) });
        jobs.forEach(({ view, end }, index) => view.#show(rendered[index], end));
        const backlog = jobs.some((job) => job.partial) || jobs.length === REQUEST_TEXTS;
        pause = backlog ? 0 : Math.max(PAUSE_MS, Date.now() - startedAt);
      } catch {
        for (const view of stale) view.#showPlain();
      }
      await new Promise((resume) => setTimeout(resume, pause));
    }
    rendering = false;
  }

  /** Picks as much unrendered text as one request can hold, the newest first. */
  static #nextJobs() {
    const jobs = [];
    let room = REQUEST_CHARACTERS;
    for (const view of [...stale].reverse().slice(0, REQUEST_TEXTS)) {
      if (room < REQUEST_CHARACTERS / 2) break;
      let end = Math.min(view.text.length, view.#shown + room - view.#rest.length);
      const partial = end < view.text.length;
      if (view.text.codePointAt(end - 1) > 0xffff) end -= 1;
      const source = view.#rest + view.text.slice(view.#shown, end);
      room -= source.length;
      jobs.push({ view, source, end, partial });
    }
    return jobs;
  }

  #show({ settled, rest, open }, end) {
    const place = (block) => {
      const old = this.#open.shift();
      return old ? update(old, block) : this.element.appendChild(block);
    };
    this.#plain.remove();
    parse(settled).forEach(place);
    const unfinished = parse(open).map(place);
    this.#open.forEach((extra) => extra.remove());
    this.#open = unfinished;
    this.#rest = rest;
    this.#shown = end;
    if (end === this.text.length) {
      stale.delete(this);
      this.element.ariaBusy = false;
    }
  }

  #showPlain() {
    this.#plain.textContent = this.text.slice(this.#shown);
    this.element.append(this.#plain);
  }
}

function parse(html) {
  return [...el("template", { innerHTML: policy.createHTML(html) }).content.children];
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

function copyCode({ target }) {
  if (!target.matches(".copy-code")) return;
  let block = target.closest(".code");
  let code = "";
  do {
    code += block.querySelector("code").textContent;
    block = block.nextElementSibling;
  } while (block?.matches(".continued"));
  copy(code.replace(/\n$/, ""), target);
}
