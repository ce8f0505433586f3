// Copy buttons.

import { announce, el, iconButton } from "../dom.js";

export async function copy(text, control) {
  if (navigator.clipboard) {
    await navigator.clipboard.writeText(text);
  } else {
    // A page that another machine serves over plain HTTP has no clipboard API.
    const field = el("textarea", { value: text });
    document.body.append(field);
    field.select();
    document.execCommand("copy");
    field.remove();
    control.focus();
  }
  announce("Copied");
  control.classList.add("copied");
  setTimeout(() => control.classList.remove("copied"), 1500);
}

export function copyButton(label, text) {
  return iconButton("copy", label, (event) => copy(text, event.currentTarget));
}
