// Asks the user one thing, in a modal dialog.

import { button, el } from "../../element/static/dom.js";

/**
 * Resolves to what was typed, to true if there is no `field`, and to null if the user backs out.
 * `field` holds the properties of an input. A `required` dialog offers no way out.
 */
export function ask({ title, text, field, action, kind = "primary", required = false }) {
  const input = field && el("input", { required: true, autocomplete: "off", ...field });
  const cancel = !required && button("Cancel", () => dialog.close());
  const actions = el("div.actions", cancel, el(`button.${kind}`, { value: "yes" }, action));
  const form = el("form", { method: "dialog" }, el("h2", title), text && el("p", text), input, actions);
  const dialog = el("dialog", { ariaLabel: title, closedBy: required ? "none" : "any" }, form);
  document.body.append(dialog);
  dialog.showModal();
  input?.select();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      const confirmed = dialog.returnValue === "yes";
      if (required && !confirmed) return dialog.showModal();
      dialog.remove();
      resolve(confirmed ? (input?.value.trim() ?? true) : null);
    };
  });
}
