// The console's approval card, which shows exactly what would run.

import { button, el } from "../../element/static/dom.js";
import { WaitingCard } from "../../element/static/transcript/approvals.js";
import { escapeUnseen } from "../../element/static/unseen.js";
import { commandBlock, jsonBlock, restBlock } from "./cards.js";
import { drawDiff, splitEdits } from "./diff.js";

const HEADINGS = { command: "Run this command?", edit: "Make this edit?", read: "Read outside the project?" };

export class ApprovalCard extends WaitingCard {
  constructor(surface, { tool, permission, patterns, arguments: input }, respond) {
    super(surface, respond, "shield", HEADINGS[permission] ?? "Use this tool?", escapeUnseen(tool));
    const { edits, rest } = permission === "command" ? { edits: [], rest: input } : splitEdits(input);
    const named = patterns.filter((pattern) => !edits.some((edit) => edit.path === pattern));
    const unnamed = Object.fromEntries(Object.entries(rest).filter(([, value]) => !named.includes(value)));
    const everything = jsonBlock(input);
    const selfEvident = edits.length || permission === "command" || permission === "read";
    const always = button("Always, in this answer", () => this.send("always"));
    always.title = `Allow every use of ${tool}, with any arguments, until this answer ends`;
    this.fields.append(
      named.length ? commandBlock(named.join("\n")) : "",
      ...edits.map(drawDiff),
      ...(selfEvident ? [restBlock(unnamed), el("details", el("summary", "All arguments"), everything)] : [everything]),
      el(
        "div.actions",
        button("Allow", () => this.send(true), "primary"),
        always,
        button("Deny", () => this.send(false)),
      ),
    );
  }
}
