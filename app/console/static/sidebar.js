// The sidebar's own controls: the drawer that it is on a phone, the theme, and forgetting the key.

import { $ } from "./page.js";
import { recall, remember } from "./preferences.js";
import { forgetKey } from "./server.js";

const THEMES = ["system", "light", "dark"];

function showDrawer(open) {
  if (document.body.classList.contains("drawer") === open) return;
  document.body.classList.toggle("drawer", open);
  $("main").inert = open;
  $("#open-sidebar").ariaExpanded = open;
  $(open ? "#close-sidebar" : "#open-sidebar").focus();
}

function showTheme(theme) {
  document.documentElement.dataset.theme = theme;
  $("#switch-theme span").textContent = `Theme: ${theme}`;
}

$("#open-sidebar").onclick = () => showDrawer(true);
$("#close-sidebar").onclick = $("#scrim").onclick = () => showDrawer(false);
$("#sidebar").onclick = ({ target }) => {
  if (target.closest("a")) showDrawer(false);
};
$("#sidebar").onkeydown = ({ key }) => {
  if (key === "Escape") showDrawer(false);
};
matchMedia("(width < 800px)").onchange = () => showDrawer(false);

showTheme(recall("theme") ?? "system");
$("#switch-theme").onclick = () => {
  const next = THEMES[(THEMES.indexOf(document.documentElement.dataset.theme) + 1) % THEMES.length];
  remember("theme", next);
  showTheme(next);
};

$("#forget-key").onclick = forgetKey;
