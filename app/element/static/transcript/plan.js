// An agent's task list, put together from its calls to the tools that keep one.

import { el } from "../dom.js";

const isTask = (task) => typeof task?.content === "string" && typeof task.status === "string";

export class Plan {
  #tasks = new Map();

  constructor(label) {
    this.element = el("ul.plan", { ariaLabel: label("plan") });
  }

  /** Takes a call that has succeeded. Returns whether it was about the list. */
  take(tool, input, output) {
    const created = tool === "TaskCreate" && /#(\w+)/.exec(output);
    const known = tool === "TaskUpdate" && this.#tasks.get(String(input?.taskId));
    if (Array.isArray(input?.todos) && input.todos.length && input.todos.every(isTask)) {
      this.#tasks = new Map(input.todos.entries());
    } else if (created) {
      this.#tasks.set(created[1], { content: input?.subject, status: "pending" });
    } else if (known) {
      Object.assign(known, { content: input.subject ?? known.content, status: input.status ?? known.status });
    } else {
      return false;
    }
    const kept = [...this.#tasks.values()].filter(({ status }) => !["deleted", "cancelled"].includes(status));
    this.element.replaceChildren(...kept.map(drawTask));
    return true;
  }
}

function drawTask({ content, status }) {
  const box = el("input", { type: "checkbox", disabled: true, checked: status === "completed" });
  const ariaCurrent = status === "in_progress" ? "step" : null;
  return el("li.task", { dir: "auto", ariaCurrent }, el("label", box, String(content)));
}
