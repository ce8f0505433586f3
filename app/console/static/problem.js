// Reports, above the message box, something the user asked for that did not work.

import { $, button, iconButton, notice } from "./dom.js";

export function clearProblem() {
  $("#problem").replaceChildren();
}

export function showProblem(title, error, retry) {
  const again = () => {
    clearProblem();
    retry();
  };
  const action = retry && error.transient ? button("Retry", again) : iconButton("close", "Dismiss", clearProblem);
  $("#problem").replaceChildren(notice("error", title, error.message, action));
}
