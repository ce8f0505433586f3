// The pickers for agent, project and execution mode.

import { el } from "../../element/static/dom.js";
import { ask } from "./dialog.js";
import { $, surface } from "./page.js";
import { recall, remember } from "./preferences.js";
import { isDemo, showReadiness } from "./readiness.js";
import { api } from "./server.js";

const MODES = {
  plan: ["Plan", "The agent can read, but not edit files or run commands."],
  approval: ["Ask first", "The agent asks before it edits a file or runs a command."],
  auto_edit: ["Auto-edit", "The agent edits files in the project, and asks before it runs a command."],
  autonomous: ["Autonomous", "The agent edits files and runs commands without asking."],
};
const NEW_PROJECT = "/"; // no folder can have this name

const [agentPicker, projectPicker, modePicker] = [$("#agent"), $("#project"), $("#mode")];
let agents = [];
let projects = [];
let loading = null;
/** The open session, if there is one, and the agent that the user has picked since opening it. */
let session = null;
let picked = null;
/** Each saved choice is read once, so that a choice in another tab never changes this tab's. */
const chosen = {};

const choice = (name) => (chosen[name] ??= recall(name) ?? "");

function choose(name, value) {
  chosen[name] = value;
  remember(name, value);
  draw();
}

/** Asks the server once, unless that fails. */
export function loadPickers() {
  return (loading ??= fetchOptions().catch((error) => {
    loading = null;
    throw error;
  }));
}

async function fetchOptions() {
  [agents, projects] = await Promise.all([api.get("api/chat/agents"), api.get("api/chat/projects")]);
  draw();
}

/** `opened` is null for a new chat, and has only its `id` until it has loaded. */
export function showChoicesOf(opened) {
  if (opened?.id !== session?.id) picked = null;
  else if (opened?.agent === session?.agent) return; // drawing would close an open picker
  session = opened;
  draw();
}

/** The fields that the pickers add to a prompt in `target`, a session or null. */
export function choicesFor(target) {
  const agent = agentOf(target);
  return {
    agent_name: agent?.name,
    agent_id: (!target && choice("project")) || undefined,
    execution_mode: modeOf(agent),
  };
}

function agentOf(target) {
  const named = (name) => agents.find((agent) => agent.name === name);
  if (target) return named((target.id === session?.id && picked) || target.agent);
  const ready = agents.filter((agent) => agent.ready);
  const byDefault = (list) => list.find((agent) => agent.is_default);
  const real = ready.find((agent) => !isDemo(agent));
  return named(choice("agent")) ?? byDefault(ready) ?? real ?? ready[0] ?? byDefault(agents) ?? agents[0];
}

function modeOf(agent) {
  if (!agent) return undefined;
  const mode = choice(`mode:${agent.name}`);
  return agent.execution_modes.includes(mode) ? mode : agent.default_execution_mode;
}

function fill(picker, options, value) {
  picker.replaceChildren(...options.map(([value, label]) => el("option", { value }, label)));
  picker.value = value;
  picker.parentElement.hidden = picker.selectedIndex < 0;
}

function draw() {
  const agent = agentOf(session);
  const names = agents.map(({ name, ready }) => [name, ready ? name : `${name} (not ready)`]);
  // A session can outlive its agent, and go on with another.
  if (!agent && agents.length && session?.agent) names.unshift([session.agent, `${session.agent} (gone)`]);
  fill(agentPicker, names, agent?.name ?? session?.agent);
  surface.composer.field.input.placeholder = `Message ${agent?.name ?? "your agent"}`;
  if (agent) surface.composer.limitFiles(agent.attachments);
  showReadiness(agent, agents, { checkAgain: fetchOptions, pick: pickAgent });

  const mode = modeOf(agent);
  fill(modePicker, agent?.execution_modes.map((it) => [it, MODES[it][0]]) ?? [], mode);
  $("#mode-meaning").textContent = modePicker.title = MODES[mode]?.[1] ?? "";

  // A session stays in the folder that it began in.
  const project = session ? session.directory?.split("/").pop() : choice("project");
  const folders = [...new Set([project, ...projects])].filter(Boolean).sort();
  fill(projectPicker, [["", "No project"], ...folders.map((it) => [it, it]), [NEW_PROJECT, "New project…"]], project);
  projectPicker.disabled = Boolean(session);
}

function pickAgent(name) {
  picked = name;
  choose("agent", name);
}

agentPicker.onchange = () => pickAgent(agentPicker.value);
modePicker.onchange = () => choose(`mode:${agentPicker.value}`, modePicker.value);

projectPicker.onchange = async () => {
  let project = projectPicker.value;
  if (project === NEW_PROJECT) {
    const text = "A project is a folder on the server that the agent works in. Your first message creates it.";
    project = await ask({ title: "New project", text, field: { ariaLabel: "Name" }, action: "Use project" });
  }
  choose("project", project ?? choice("project"));
};
