// The connection indicator.

export function showConnection(up) {
  const indicator = document.querySelector("#connection");
  const words = up ? "Connected" : "Reconnecting…";
  if (indicator.textContent === words) return;
  indicator.textContent = words;
  indicator.className = up ? "up" : "down";
}
