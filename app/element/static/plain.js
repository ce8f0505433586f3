// The element's presenter, for people who are not developers: no JSON, no ids, no settings and no tokens.

import { button, el } from "./dom.js";
import { icon } from "./icons.js";
import { PLACEHOLDER } from "./labels.js";
import { WaitingCard } from "./transcript/approvals.js";
import { amount, locale } from "./transcript/files.js";

/** These could disguise what is being approved. Joiners stay, since many scripts and emoji need them. */
const UNSEEN = /(?![\n\r\t\u200c-\u200f])[\p{Cc}\p{Cf}]/gu;

const isScalar = (value) => typeof value !== "object" || value === null;

/** `mcp__shop__refundOrder` becomes "Refund order". */
function inWords(name) {
  const spaced = name.replace(/^mcp__.*__/, "").replace(/(?<=\p{Ll})(?=\p{Lu})|[_-]+/gu, " ");
  return spaced.replace(UNSEEN, "\ufffd").trim().toLowerCase().replace(/^./u, (first) => first.toUpperCase());
}

function scalar(label, value) {
  if (typeof value === "boolean") return label(value ? "yes" : "no");
  return String(value ?? "–").replace(UNSEEN, "\ufffd");
}

/** Any JSON, as lists of words. */
function drawValue(label, value) {
  if (isScalar(value)) return el("bdi", scalar(label, value));
  if (Array.isArray(value)) return el("ul", value.map((item) => el("li", drawValue(label, item))));
  const row = ([name, item]) => [el("dt", inWords(name)), el("dd", drawValue(label, item))];
  return el("dl", Object.entries(value).flatMap(row));
}

/** The host's label `name` for a call, with its arguments filled in, and the arguments that it leaves out. */
function phrase(label, name, input) {
  const rest = { ...input };
  const words = label(name).replace(PLACEHOLDER, (_, key) => {
    if (!isScalar(input?.[key])) return "…";
    delete rest[key];
    return scalar(label, input?.[key]);
  });
  return { words, rest };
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

/** A call leaves a line in the answer only if the host has put that tool into words. */
class Tool {
  #label;
  #words;
  #state = el("span.state", { role: "img" });

  constructor({ label }, { tool, arguments: input }) {
    this.#label = label;
    this.#words = phrase(label, `tool-${tool}`, input).words;
    this.element = el("p.aside", this.#state, this.#words || label("working"));
    this.#show("running");
  }

  finish(state) {
    this.#show(state);
    this.#state.append(icon(state === "error" ? "close" : "check"));
    this.element.hidden = !this.#words;
  }

  #show(state) {
    this.element.dataset.state = state;
    this.#state.ariaLabel = this.#label(state);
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
      !words && el("b", inWords(tool)),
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
