// The message box, with Send and Stop.

import { $ } from "./dom.js";

const [form, field] = [$("#composer"), $("#composer textarea")];
const hasKeyboard = matchMedia("(hover)");

export function setUpComposer({ send, stop }) {
  form.onsubmit = (event) => {
    event.preventDefault();
    const text = field.value.trim();
    if (!text || $("#send").hidden) return;
    setDraft("");
    focusComposer();
    send(text);
  };
  field.oninput = fit;
  field.onkeydown = (event) => {
    // On a phone's keyboard Enter is the only way to start a new line.
    if (event.key !== "Enter" || event.shiftKey || event.isComposing || !hasKeyboard.matches) return;
    event.preventDefault();
    form.requestSubmit();
  };
  $("#stop").onclick = () => {
    stop();
    focusComposer();
  };
  $("main").onkeydown = ({ key, isComposing, target }) => {
    if (key === "Escape" && !isComposing && !target.closest("select") && !$("#stop").hidden) stop();
  };
  fit();
}

export function showRunning(running) {
  $("#send").hidden = running;
  $("#stop").hidden = !running;
}

export const draft = () => field.value;

export function setDraft(text) {
  field.value = text;
  fit();
}

/** Not on a phone, where it would throw the keyboard over the answer. */
export function focusComposer() {
  if (hasKeyboard.matches) field.focus();
}

function fit() {
  $("#send").disabled = !field.value.trim();
  field.style.height = "auto";
  field.style.height = `${field.scrollHeight}px`;
}
