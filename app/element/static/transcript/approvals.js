// The cards in which an agent waits for the user: what approvals and questions share, and the question's.

import { asJson } from "../client/json.js";
import { button, el } from "../dom.js";
import { icon } from "../icons.js";
import { delayClicks } from "../presses.js";

/** A question's fields are the model's own JSON, so any of them may be an object. */
const asText = (value) => (typeof (value ??= "") === "string" ? value : asJson(value));

export class WaitingCard {
  #surface;
  #respond;
  #problem = el("p.problem", { role: "alert" });

  /** `respond(response)` sends the user's decision. `heading` is a text, or a list of texts and elements. */
  constructor(surface, respond, symbol, heading, note) {
    this.#surface = surface;
    this.#respond = respond;
    this.fields = el("fieldset");
    const title = el("b", heading);
    const header = el("header", icon(symbol), title, note && el("span", note));
    this.element = el("form.waiting", { ariaLabel: title.textContent, tabIndex: -1, part: "request" }, header);
    this.element.append(this.fields, this.#problem);
    surface.announce(title.textContent);
  }

  delayClicks() {
    delayClicks(...this.fields.querySelectorAll("button"));
  }

  async send(response) {
    const { label, presenter } = this.#surface;
    this.element.focus({ preventScroll: true }); // a disabled button would drop the focus
    this.fields.disabled = true;
    this.#problem.textContent = "";
    try {
      await this.#respond(response);
    } catch (error) {
      if (error.status === 409) return; // settled in another tab; the stream says how
      // It is not resent unasked: by the time the server is back, the user may want to stop the turn instead.
      this.#problem.textContent = `${label("not-answered")} ${presenter.explain(error, this.#surface)}`;
      this.fields.disabled = false;
    }
  }
}

export class QuestionCard extends WaitingCard {
  constructor(surface, { questions }, respond) {
    const { label } = surface;
    super(surface, respond, "ask", label(questions.length > 1 ? "questions" : "question"));
    const submit = el("button.primary", { disabled: true }, label("reply"));
    const skip = button(label("skip"), () => this.send(false));
    const drawn = questions.map((question, index) => drawQuestion(label, question, index));
    this.fields.append(...drawn, el("div.actions", submit, skip));

    const answers = () => questions.map((_, index) => answerTo(this.element, index));
    this.element.oninput = () => (submit.disabled = !answers().every(Boolean));
    this.element.onsubmit = (event) => {
      event.preventDefault();
      // The API takes one text for all the questions.
      const lead = (index) => (questions.length > 1 ? `${asText(questions[index].question)} ` : "");
      this.send(answers().map((answer, index) => lead(index) + answer).join("\n"));
    };
  }
}

/** Whether a call that has ended put a question to the user. One that failed never reached them. */
export function wasQuestion(input, state, answer) {
  const hasOnlyQuestions = Array.isArray(input?.questions) && Object.keys(input).length === 1;
  return typeof answer === "string" || (hasOnlyQuestions && !["completed", "error"].includes(state));
}

/** What stays of a question's card. */
export function drawAsked(label, input, state, answer) {
  const questions = Array.isArray(input?.questions) ? input.questions : [];
  const asked = questions.map((each) => el("dt", { dir: "auto" }, asText(each?.question ?? each)));
  const given = answer ?? el("span.cause", label(state === "refused" ? "skipped" : state));
  return el("dl.asked", { part: "question" }, asked, el("dd", { dir: "auto" }, given));
}

function drawQuestion(label, { question, options, multiSelect }, index) {
  const [name, type] = [`answer-${index}`, multiSelect ? "checkbox" : "radio"];
  const choices = (Array.isArray(options) ? options : []).map((option) => {
    const [value, description] = [option?.label ?? option, option?.description].map(asText);
    return el("label", el("input", { type, name, value }), el("span", value, el("small", description)));
  });
  const words = label(choices.length ? "own-words" : "your-answer");
  const own = el("input", { type: "text", name, placeholder: words, ariaLabel: words, autocomplete: "off" });
  own.oninput = () => multiSelect || choices.forEach((choice) => (choice.control.checked = false));
  return el("fieldset.question", { dir: "auto" }, el("legend", asText(question)), choices, own);
}

function answerTo(form, index) {
  const given = new FormData(form).getAll(`answer-${index}`);
  return given.map((answer) => answer.trim()).filter(Boolean).join(", ");
}
