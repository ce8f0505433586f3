// The element's presenter, for people who are not developers: no JSON, no ids, no settings and no tokens.

import { asJson, isScalar } from "./client/json.js";
import { button, el } from "./dom.js";
import { PLACEHOLDER } from "./labels.js";
import { WaitingCard } from "./transcript/approvals.js";
import { amount, locale } from "./transcript/files.js";
import { Outcome } from "./transcript/outcome.js";
import { markUnseen } from "./unseen.js";

/** Lists that are nested more deeply would leave no room for their values. */
const DEEPEST = 4;
/** A key of any other form, such as an address or an article's code, is data. */
const NAME = /^\p{Ll}+(?:[_\p{Lu}]\p{Ll}+)*(?:_\d+)?$/u;

/** `refundOrder` becomes "Refund order". */
function inWords(name) {
  const spaced = name.replace(/(?<=\p{Ll})(?=\p{Lu})|[_-]+/gu, " ");
  return markUnseen(spaced).trim().toLowerCase().replace(/^./u, (first) => first.toUpperCase());
}

const toolInWords = (tool) => inWords(tool.replace(/^mcp__.*?__/, ""));

/** A `bdi` keeps right-to-left text from reordering what is around it, and quotes show white space. */
const drawText = (text) => el("bdi.value", markUnseen(text && text === text.trim() ? text : `“${text}”`));

/** Any JSON, as lists of words. */
function drawValue(label, value, depth = 0) {
  if (value === null) return el("i.value", "–");
  if (typeof value === "boolean") return el("i.value", label(value ? "yes" : "no"));
  if (isScalar(value)) return drawText(String(value));
  const [keys, drawItem] = [Object.keys(value), (key) => drawValue(label, value[key], depth + 1)];
  if (!keys.length) return el("i.value", label("empty"));
  if (depth === DEEPEST) return drawText(asJson(value));
  if (Array.isArray(value)) return el("ul", keys.map((key) => el("li", drawItem(key))));
  const worded = keys.map((key) => (NAME.test(key) ? inWords(key) : key));
  const names = new Set(worded).size === keys.length ? worded : keys;
  return el("dl", keys.flatMap((key, index) => [el("dt", drawText(names[index])), el("dd", drawItem(key))]));
}

/** The host's label `name` for a call, with its arguments filled in, and the arguments that it leaves out. */
function phrase(label, name, input) {
  const rest = { ...input };
  const fill = (key) => {
    if (!isScalar(input?.[key])) return "…";
    delete rest[key];
    return drawValue(label, input?.[key] ?? null);
  };
  const pieces = label(name).split(PLACEHOLDER).map((piece, index) => (index % 2 ? fill(piece) : piece));
  return { words: label(name) && pieces, rest };
}

class Reasoning {
  constructor({ label }) {
    this.element = el("p.aside.running", label("thinking"));
  }

  append() {}

  finish() {
    this.element.remove();
  }
}

/** A call that succeeds leaves a line in the answer only if the host has put that tool into words. */
class Tool {
  #outcome;
  #name;
  #words;
  #text;

  constructor({ label }, { tool, arguments: input }) {
    this.#outcome = new Outcome(label);
    this.#name = toolInWords(tool);
    this.#words = phrase(label, `tool-${tool}`, input).words;
    this.#text = el("span", this.#words || label("working"));
    this.element = el("p.aside", this.#outcome.mark, this.#text, this.#outcome.words);
    this.#outcome.show(this.element, "running");
  }

  finish(state) {
    this.#outcome.show(this.element, state);
    if (this.#words) return;
    if (state === "completed") this.element.hidden = true;
    else this.#text.textContent = this.#name;
  }
}

/** Whatever the host's question does not mention is listed under it, so nothing is approved unseen. */
class Approval extends WaitingCard {
  constructor(surface, { tool, patterns, arguments: input }, respond) {
    const { label } = surface;
    const { words, rest } = phrase(label, `approve-${tool}`, input);
    super(surface, respond, "shield", words || label("approve"));
    const unnamed = patterns.filter((pattern) => !Object.values(input).includes(pattern));
    const details = [
      !words && el("b", toolInWords(tool)),
      ...unnamed.map((pattern) => drawValue(label, pattern)),
      Object.keys(rest).length > 0 && drawValue(label, rest),
    ];
    const allow = button(label("allow"), () => this.send(true), "primary");
    const deny = button(label("deny"), () => this.send(false));
    this.fields.append(el("div.details", details), el("div.actions", allow, deny));
  }
}

/** The server's own message names its settings, so only the browser's log gets it. */
function explain(error, { label, composer }) {
  const { status, code, fileName, retrySeconds, message } = error;
  const { max_bytes, max_count } = composer.tray.limits;
  console.warn(`turnwire-chat: ${message}`);
  const values = { name: fileName ?? "", size: amount(max_bytes), count: max_count };
  if (code === "refused") return message; // the host's own words
  const labelled = code && label(code.replaceAll("_", "-"), values);
  if (labelled) return labelled;
  if (error.isLasting) {
    const format = new Intl.DateTimeFormat(locale(), { dateStyle: "long", timeStyle: "short" });
    return label("limit-reached", { time: format.format(Date.now() + (retrySeconds + 1) * 1000) });
  }
  return label({ 0: "offline", 401: "signed-out", 413: "too-large", 429: "too-fast" }[status] ?? "try-later");
}

export const plain = { Reasoning, Tool, Approval, explain, describeUsage: () => [], revises: false };
