// Unsent messages, which last through a reload of their tab. Each is kept under the tag of its writer.

import { address } from "../client/api.js";
import { forThisTab } from "../storage.js";

const OURS = `${address("chat.js")} `;

export const draftKey = (visitor, place) => `${OURS}${visitor} ${place}`;

/** Drops this tab's drafts, except those of the visitor who is to be `spared`. */
export function dropDrafts({ spared } = {}) {
  const isDropped = (key) => key.startsWith(OURS) && !(spared && key.startsWith(draftKey(spared, "")));
  for (const key of forThisTab.keys().filter(isDropped)) forThisTab.set(key, null);
}
