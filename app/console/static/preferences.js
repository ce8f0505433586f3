// What this browser remembers. Two servers under different prefixes of one host share nothing.

const scoped = (name) => `turnwire:${location.pathname}:${name}`;

export const recall = (name) => localStorage.getItem(scoped(name));

export function remember(name, value) {
  if (value) localStorage.setItem(scoped(name), value);
  else localStorage.removeItem(scoped(name));
}
