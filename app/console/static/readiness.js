// Introduces the picked agent: what it is, or what it lacks and what to do meanwhile.

import { button, el, notice, withCode } from "../../element/static/dom.js";
import { $, surface } from "./page.js";

export const isDemo = (agent) => agent.runtime === "demo";

/** `agent` is the picked one among `agents`. `checkAgain()` asks the server anew, and `pick(name)` changes agent. */
export function showReadiness(agent, agents, { checkAgain, pick }) {
  const others = agents.filter((other) => !isDemo(other));
  const inDemo = Boolean(agent && isDemo(agent));
  let note = "";
  if (agent && !agent.ready) {
    const demo = agents.find(isDemo);
    const tryDemo = demo && button("Try the demo", () => pick(demo.name));
    const actions = el("div.actions", checkButton(checkAgain), tryDemo);
    note = notice("warning", `${agent.name} is not ready`, agent.detail, actions);
  } else if (inDemo && others.length && !others.some((other) => other.ready)) {
    note = whatAllLack(agent, others, checkAgain);
  }
  $("#readiness").replaceChildren(note);
  $("#agent-description").textContent = agent?.description ?? "";
  $("#suggestions").hidden = !inDemo;
}

function whatAllLack(demo, others, checkAgain) {
  const summary = el(
    "summary",
    ["No other agent is ready, so you are talking to ", el("b", demo.name), ". "],
    el("u", "See what is missing"),
  );
  const lacks = others.flatMap(({ name, detail }) => [el("dt", name), el("dd", withCode(detail))]);
  const open = Boolean($(".lacks")?.open);
  return el("details.lacks", { open }, summary, el("dl", lacks), checkButton(checkAgain));
}

function checkButton(checkAgain) {
  return button("Check again", async ({ currentTarget: control }) => {
    control.disabled = true;
    await checkAgain().catch((error) => surface.problem.show("The agents were not checked", error));
    control.disabled = false;
  });
}
