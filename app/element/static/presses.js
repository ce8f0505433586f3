// Makes one press do one thing. The second half of a double click, a double tap or a held key would otherwise
// reach whatever has taken the first one's place, such as the next approval's button.

/** Longer than the half second that systems allow for a double click by default. */
const REPEAT_MS = 600;

const timers = new WeakMap();

/** These controls have just appeared or moved, so they take no click or tap until there has been a pause. */
export function delayClicks(...controls) {
  for (const control of controls) {
    clearTimeout(timers.get(control));
    control.ariaDisabled = true;
    timers.set(control, setTimeout(() => (control.ariaDisabled = null), REPEAT_MS));
  }
}

/** Keeps repeated presses from all that is in `areas`. */
export function ignoreRepeats(...areas) {
  /** The key that last did something, unless another key or some typing has come since. */
  let last = null;

  function keydown(event) {
    const { key, target, repeat } = event;
    const isRepeat = key === last?.key && (repeat || performance.now() - last.at < REPEAT_MS);
    const acts = key === " " ? target.matches("button") : ["Enter", "Escape"].includes(key) && !event.isComposing;
    last = isRepeat || acts ? { key, at: performance.now() } : null;
    if (isRepeat) swallow(event);
  }

  // Swallowing the mousedown leaves the focus where it is.
  const listeners = { keydown, input: () => (last = null), mousedown: ignoreEarlyClick, click: ignoreEarlyClick };
  for (const area of areas) {
    for (const [type, listener] of Object.entries(listeners)) area.addEventListener(type, listener, { capture: true });
  }
}

/** An event's `detail` counts the clicks in a row, and is 0 if it came from the keyboard. */
function ignoreEarlyClick(event) {
  const control = event.detail > 0 && event.target.closest("button, a");
  if (!control) return;
  if (control.ariaDisabled) delayClicks(control);
  if (control.ariaDisabled || event.detail > 1) swallow(event);
}

function swallow(event) {
  event.preventDefault();
  event.stopPropagation();
}
