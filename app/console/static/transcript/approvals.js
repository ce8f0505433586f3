// The cards in which an agent waits for the user: approvals and questions.

import { announce, button, el, icon } from "../dom.js";
import { asJson, block } from "./cards.js";
import { drawDiff, editsIn } from "./diff.js";

const HEADINGS = { command: "Run this command?", edit: "Make this edit?", read: "Read outside the project?" };

/** Characters that have no width or reorder their neighbours could disguise what is being approved. */
const reveal = (text) =>
  text.replace(/(?![\n\t])[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, (it) => `\\u{${it.codePointAt(0).toString(16)}}`);

/** A question's fields are the model's own JSON, so any of them may be an object. */
const asText = (value) => (typeof value === "string" ? value : (JSON.stringify(value ?? undefined) ?? ""));

class WaitingCard {
  #respond;
  #problem = el("p.problem", { role: "alert" });

  /** `respond(response)` sends the user's decision. */
  constructor(respond, symbol, heading, note) {
    this.#respond = respond;
    this.fields = el("fieldset");
    const header = el("header", icon(symbol), el("b", heading), el("span", note));
    this.element = el("form.waiting", { ariaLabel: heading, tabIndex: -1 }, header, this.fields, this.#problem);
    announce(heading);
  }

  async send(response) {
    this.fields.disabled = true;
    this.#problem.textContent = "";
    try {
      await this.#respond(response);
    } catch (error) {
      if (error.status === 409) return; // settled in another tab; the stream says how
      // It is not resent unasked: by the time the server is back, the user may want to stop the turn instead.
      const advice = error.transient ? "Send it again when the server is back." : error.message;
      this.#problem.textContent = `Your answer was not sent. ${advice}`;
      this.fields.disabled = false;
    }
  }
}

export class ApprovalCard extends WaitingCard {
  constructor({ tool, permission, patterns, arguments: input }, respond) {
    super(respond, "shield", HEADINGS[permission] ?? "Use this tool?", tool);
    const edits = permission === "command" ? [] : editsIn(input);
    const named = patterns.filter((pattern) => !edits.some((edit) => edit.path === pattern));
    const diffs = edits.map(({ path, lines }) => drawDiff({ path: path && reveal(path), lines: lines.map(reveal) }));
    const everything = block(reveal(asJson(input)));
    const selfEvident = edits.length || permission === "command" || permission === "read";
    const always = button("Always", () => this.send("always"));
    always.title = `Allow every use of ${tool} for the rest of this turn`;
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

export class QuestionCard extends WaitingCard {
  constructor({ questions }, respond) {
    super(respond, "ask", questions.length > 1 ? "The agent has questions" : "The agent has a question");
    const submit = el("button.primary", { disabled: true }, "Answer");
    const skip = button("Skip", () => this.send(false));
    this.fields.append(...questions.map(drawQuestion), el("div.actions", submit, skip));

    const answers = () => questions.map((_, index) => answerTo(this.element, index));
    this.element.oninput = () => (submit.disabled = !answers().every(Boolean));
    this.element.onsubmit = (event) => {
      event.preventDefault();
      // The API takes one text for all the questions.
      const label = (index) => (questions.length > 1 ? `${asText(questions[index].question)} ` : "");
      this.send(answers().map((answer, index) => label(index) + answer).join("\n"));
    };
  }
}

function drawQuestion({ question, options, multiSelect }, index) {
  const [name, type] = [`answer-${index}`, multiSelect ? "checkbox" : "radio"];
  const choices = (Array.isArray(options) ? options : []).map((option) => {
    const [value, description] = [option?.label ?? option, option?.description].map(asText);
    return el("label", el("input", { type, name, value }), el("span", value, el("small", description)));
  });
  const words = choices.length ? "Or answer in your own words" : "Your answer";
  const own = el("input", { type: "text", name, placeholder: words, ariaLabel: words, autocomplete: "off" });
  own.oninput = () => multiSelect || choices.forEach((choice) => (choice.control.checked = false));
  return el("fieldset.question", el("legend", asText(question)), choices, own);
}

function answerTo(form, index) {
  const given = new FormData(form).getAll(`answer-${index}`);
  return given.map((answer) => answer.trim()).filter(Boolean).join(", ");
}
