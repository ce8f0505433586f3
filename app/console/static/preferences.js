// What this browser remembers. Two servers under different prefixes of one host share nothing.

const scoped = (name) => `turnwire:${location.pathname}:${name}`;
// A browser may refuse storage. The choices then last until the page is closed.
const unsaved = new Map();

export function recall(name) {
  try {
    return unsaved.has(name) ? unsaved.get(name) : localStorage.getItem(scoped(name));
  } catch {
    return null;
  }
}

export function remember(name, value) {
  try {
    if (value) localStorage.setItem(scoped(name), value);
    else localStorage.removeItem(scoped(name));
    unsaved.delete(name);
  } catch {
    unsaved.set(name, value || null);
  }
}

/** Calls `act` when another tab removes this choice. */
export function onForgotten(name, act) {
  addEventListener("storage", ({ key, newValue }) => key === scoped(name) && newValue === null && act());
}
