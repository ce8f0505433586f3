// Builds elements. A string given to these functions always becomes text, never markup.

import { icon } from "./icons.js";

/** `el("p.note", { title: "…" }, "text", child)`. The properties are optional; empty children are left out. */
export function el(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes);
  if (children[0]?.constructor === Object) Object.assign(element, children.shift());
  element.append(...children.flat().filter(Boolean));
  return element;
}

export function button(label, onclick, kind = "plain") {
  return el(`button.${kind}`, { type: "button", onclick }, label);
}

export function iconButton(name, label, onclick, kind = "plain") {
  return el(`button.icon.${kind}`, { type: "button", ariaLabel: label, title: label, onclick }, icon(name));
}

/** The server's messages put commands in backticks. */
export function withCode(message) {
  return message.split(/`([^`\n]+)`/).map((piece, index) => (index % 2 ? el("code", piece) : piece));
}

/** A boxed message. `kind` is "error" or "warning". */
export function notice(kind, title, detail, action) {
  const body = el("div", { dir: "auto" }, el("b", title), detail && el("p", withCode(detail)));
  return el(`div.notice.${kind}`, { role: kind === "error" ? "alert" : "status" }, icon("alert"), body, action);
}
