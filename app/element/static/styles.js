// Loads the element's styles. A constructed sheet needs no allowance in a security policy's `style-src`.

import { ApiError } from "./client/api.js";

const NAMES = ["base", "transcript", "prose", "composer", "element"];

let loading = null;

/** Resolves to the sheets, which all elements on the page share. */
export function loadStyles() {
  return (loading ??= Promise.all(NAMES.map(load)).catch((error) => {
    loading = null;
    throw new ApiError(0, `The styles did not load: ${error.message}`);
  }));
}

async function load(name) {
  const response = await fetch(new URL(`styles/${name}.css`, import.meta.url));
  if (!response.ok) throw new Error(`status ${response.status}`);
  return new CSSStyleSheet().replace(await response.text());
}
