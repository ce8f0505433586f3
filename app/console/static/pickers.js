// The pickers for agent, project and execution mode.

import { get } from "./api.js";
import { ask } from "./dialog.js";
import { $, button, el, notice } from "./dom.js";
import { recall, remember } from "./preferences.js";

const MODES = {
  plan: ["Plan", "The agent can read, but not edit files or run commands."],
  approval: ["Ask first", "The agent asks before it edits a file or runs a command."],
  auto_edit: ["Auto-edit", "The agent edits files in the project, and asks before it runs a command."],
  autonomous: ["Autonomous", "The agent edits files and runs commands without asking."],
};
const NEW_PROJECT = "/"; // which no folder is called

const [agentPicker, projectPicker, modePicker] = [$("#agent"), $("#project"), $("#mode")];
let agents = [];
let projects = [];
/** The open session, if there is one, and the agent that the user has picked since opening it. */
let session = null;
let picked = null;

export async function loadPickers() {
  [agents, projects] = await Promise.all([get("api/chat/agents"), get("api/chat/projects")]);
  draw();
}

export function showChoicesOf(openSession) {
  if (openSession?.id !== session?.id) picked = null;
  session = openSession;
  draw();
}

/** The fields that the pickers add to a prompt. */
export function choices() {
  return {
    agent_name: agentPicker.value || undefined,
    agent_id: (!session && projectPicker.value) || undefined,
    execution_mode: modePicker.value || undefined,
  };
}

function fill(picker, options, value) {
  picker.replaceChildren(...options.map(([value, label]) => el("option", { value }, label)));
  picker.value = value;
  picker.parentElement.hidden = !picker.value && picker !== projectPicker;
}

function currentAgent() {
  const named = (name) => agents.find((agent) => agent.name === name);
  if (session) return named(picked ?? session.agent);
  const usable = agents.filter((agent) => agent.ready && (agent.is_default || agent.runtime !== "demo"));
  const byDefault = (list) => list.find((agent) => agent.is_default) ?? list[0];
  return named(recall("agent")) ?? byDefault(usable) ?? byDefault(agents);
}

function draw() {
  const agent = currentAgent();
  const names = agents.map(({ name, ready }) => [name, ready ? name : `${name} (not ready)`]);
  fill(agentPicker, names, agent?.name);
  $("#agent-description").textContent = agent?.description ?? "";
  $("#composer textarea").placeholder = `Message ${agent?.name ?? "your agent"}`;
  $("#agent-problem").replaceChildren(agent && !agent.ready ? whatIsMissing(agent) : "");

  const modes = agent?.execution_modes ?? [];
  const mode = [recall(`mode:${agent?.name}`), agent?.default_execution_mode].find((it) => modes.includes(it));
  fill(modePicker, modes.map((it) => [it, MODES[it][0]]), mode);
  $("#mode-meaning").textContent = modePicker.title = MODES[mode]?.[1] ?? "";

  // A session stays in the folder that it began in.
  const project = session ? session.directory.split("/").pop() : (recall("project") ?? "");
  const folders = [...new Set([project, ...projects])].filter(Boolean).sort();
  fill(projectPicker, [["", "No project"], ...folders.map((it) => [it, it]), [NEW_PROJECT, "New project…"]], project);
  projectPicker.disabled = Boolean(session);
}

function whatIsMissing({ name, detail }) {
  const demo = agents.find((agent) => agent.runtime === "demo");
  const actions = el(
    "div.actions",
    button("Check again", () => loadPickers().catch(draw)),
    demo && button("Try the demo", () => pickAgent(demo.name)),
  );
  return notice("warning", `${name} is not ready`, detail, actions);
}

function pickAgent(name) {
  picked = name;
  remember("agent", name);
  draw();
}

agentPicker.onchange = () => pickAgent(agentPicker.value);

modePicker.onchange = () => {
  remember(`mode:${agentPicker.value}`, modePicker.value);
  draw();
};

projectPicker.onchange = async () => {
  let project = projectPicker.value;
  if (project === NEW_PROJECT) {
    const text = "A project is a folder on the server that the agent works in. Your first message creates it.";
    project = await ask({ title: "New project", text, field: { ariaLabel: "Name" }, action: "Use project" });
  }
  if (project !== null) remember("project", project);
  draw();
};
