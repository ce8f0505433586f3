// The connection indicator.

import { $ } from "../dom.js";

export function showConnection(up) {
  const indicator = $("#connection");
  const words = up ? "Connected" : "Reconnecting…";
  if (indicator.textContent === words) return;
  indicator.textContent = words;
  indicator.className = up ? "up" : "down";
}
