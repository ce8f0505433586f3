// Sets the element's transcript and message box into the page, with a developer's words and cards.

import { icon } from "../../element/static/icons.js";
import { labeller } from "../../element/static/labels.js";
import { Surface } from "../../element/static/surface.js";
import { ApprovalCard } from "./approval.js";
import { ReasoningCard, ToolCard } from "./cards.js";
import { api, identified } from "./server.js";

const LABELS = {
  placeholder: "Message your agent",
  queued: "Queued",
  edit: "Edit",
  edited: "Edited message",
  "edit-warning": "This replaces the message and everything after it.",
  resend: "Save and send",
  regenerate: "Regenerate",
  retrying: "Trying the model again in {seconds} s",
  "handed-over": "Handed over to {name}",
  restarted: "Continued after a server restart",
  wrote: "Wrote {path}",
  "cut-short": "Cut short: the model ran out of room",
  question: "The agent has a question",
  questions: "The agent has questions",
  failed: "The agent could not finish",
  "not-stopped": "The turn was not stopped",
};

function describeUsage({ input, cached, output, cost, estimated }) {
  const label = estimated ? "Estimated tokens" : "Tokens";
  const ofWhich = cached ? ` (${cached.toLocaleString()} cached)` : "";
  return [
    input + output > 0 && `${label}: ${input.toLocaleString()} in${ofWhich}, ${output.toLocaleString()} out`,
    cost > 0 && `$${cost.toFixed(cost < 0.1 ? 4 : 2)}`,
  ];
}

export const $ = (selector) => document.querySelector(selector);

export const surface = new Surface(document.body, {
  api,
  label: labeller((name) => LABELS[name]),
  presenter: {
    Reasoning: ReasoningCard,
    Tool: ToolCard,
    Approval: ApprovalCard,
    explain: (error) => error.message,
    describeUsage,
    revises: true,
  },
});

identified.then(() => surface.composer.keepDraftAt("/console"));
addEventListener("pagehide", () => surface.close());
for (const place of document.querySelectorAll("[data-icon]")) place.replaceWith(icon(place.dataset.icon));
