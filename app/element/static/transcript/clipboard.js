// Copy buttons.

import { el, iconButton } from "../dom.js";

export async function copy(surface, text, control) {
  if (navigator.clipboard) {
    await navigator.clipboard.writeText(text);
  } else {
    // A page that another machine serves over plain HTTP has no clipboard API.
    const field = el("textarea", { value: text });
    control.after(field);
    field.select();
    document.execCommand("copy");
    field.remove();
    control.focus();
  }
  surface.announce(surface.label("copied"));
  control.classList.add("copied");
  setTimeout(() => control.classList.remove("copied"), 1500);
}

export function copyButton(surface, label, text) {
  return iconButton("copy", label, (event) => copy(surface, text, event.currentTarget));
}
