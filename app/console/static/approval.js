// The console's approval card, which shows exactly what would run.

import { button, el } from "../../element/static/dom.js";
import { WaitingCard } from "../../element/static/transcript/approvals.js";
import { asJson, block } from "./cards.js";
import { drawDiff, editsIn } from "./diff.js";

const HEADINGS = { command: "Run this command?", edit: "Make this edit?", read: "Read outside the project?" };

/** Characters that have no width or reorder their neighbours could disguise what is being approved. */
const reveal = (text) =>
  text.replace(/(?![\n\t])[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, (it) => `\\u{${it.codePointAt(0).toString(16)}}`);

export class ApprovalCard extends WaitingCard {
  constructor(surface, { tool, permission, patterns, arguments: input }, respond) {
    super(surface, respond, "shield", HEADINGS[permission] ?? "Use this tool?", tool);
    const edits = permission === "command" ? [] : editsIn(input);
    const named = patterns.filter((pattern) => !edits.some((edit) => edit.path === pattern));
    const diffs = edits.map(({ path, lines }) => drawDiff({ path: path && reveal(path), lines: lines.map(reveal) }));
    const everything = block(reveal(asJson(input)));
    const selfEvident = edits.length || permission === "command" || permission === "read";
    const always = button("Always, in this answer", () => this.send("always"));
    always.title = `Allow every use of ${tool}, with any arguments, until this answer ends`;
    this.fields.append(
      named.length ? block(reveal(named.join("\n"))) : "",
      ...diffs,
      selfEvident ? el("details", el("summary", "All arguments"), everything) : everything,
      el(
        "div.actions",
        button("Allow", () => this.send(true), "primary"),
        always,
        button("Deny", () => this.send(false)),
      ),
    );
  }
}
