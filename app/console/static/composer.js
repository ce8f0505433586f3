// The message box, with Send and Stop.

import { $ } from "./dom.js";

const DRAFT = `turnwire:${location.pathname}:draft`;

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
  $("#suggestions").onclick = ({ target }) => {
    if (!target.matches("button")) return;
    focusComposer();
    send(target.textContent);
  };
  document.onkeydown = ({ key, isComposing, target }) => {
    const closesSomething = isComposing || target.closest("select, dialog, nav, aside");
    if (key === "Escape" && !closesSomething && !$("#stop").hidden) stop();
  };
  window.onresize = fit;
  window.onpagehide = () => sessionStorage.setItem(DRAFT, field.value);
  setDraft(field.value || (sessionStorage.getItem(DRAFT) ?? ""));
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

/** Does nothing on a phone, where the on-screen keyboard would cover the answer. */
export function focusComposer() {
  if (hasKeyboard.matches) field.focus();
}

function fit() {
  $("#send").disabled = !field.value.trim();
  field.style.height = "auto";
  field.style.height = `${field.scrollHeight}px`;
}
