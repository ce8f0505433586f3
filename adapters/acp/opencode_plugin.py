"""Turnwire's plug-in for opencode, which does from inside what ACP and opencode's config cannot.

Only there are the permission rules of all sources known, and each model call's tokens and ending. The plug-in
reports with notifications of its own on opencode's output.
"""

from pathlib import Path

import orjson

from ..reading.json_values import Json
from ..shaping import OWN_SERVER, Shape

#: The rules are in place.
READY = "_turnwire/ready"
#: A model call has ended.
STEP = "_turnwire/step"
#: A tool that should be gone was called, and kept from running.
FOREIGN_TOOL = "_turnwire/foreign_tool"

SCRIPT = r"""
import fs from "node:fs"
import path from "node:path"

const load = (name) => JSON.parse(fs.readFileSync(new URL(name, import.meta.url), "utf8"))
const { asks, restrained, hidesServer, offline, functions, servers } = load("settings.json")
const tell = (what, params = {}) =>
  process.stdout.write(JSON.stringify({ jsonrpc: "2.0", method: `_turnwire/${what}`, params }) + "\n")

const READS = ["read", "glob", "grep", "list", "lsp"]
const UNASKED = [...READS, "todowrite", "todoread", "skill", "invalid", ...functions]
// Other tools never consult the rules. A sub-agent does, but opencode does not pass its requests on.
const ASKING = ["bash", "edit", "write", "apply_patch", "webfetch", "websearch", "codesearch"]
const HIDDEN = ["task", "question", "plan_enter", "plan_exit"]
// No setting keeps opencode from describing the machine to the model.
const FACTS = /^  (Working directory|Workspace root folder|Is directory a git repo|Platform): .*\n/gm

// The last rule that matches wins. "NAME *" matches NAME, and is a key that no config has.
const rulesFor = (names, action) => names.map((name) => [`${name} *`, action])
const inOrder = (rules) => Object.fromEntries([...new Map(rules.toReversed())].reverse())
const tightened = (rule) =>
  typeof rule === "string"
    ? rule.replace("allow", "ask")
    : Object.fromEntries(Object.entries(rule).map(([pattern, action]) => [pattern, tightened(action)]))

function askingRules(own = {}) {
  return Object.entries(typeof own === "string" ? { "*": own } : own).flatMap(([name, rule]) => {
    if (UNASKED.includes(name) || name === "doom_loop") return [[name, rule]]
    return [[name, tightened(rule)], ...(name === "*" && rule === "allow" ? rulesFor(UNASKED, "allow") : [])]
  })
}

export const Turnwire = async ({ directory }) => {
  // opencode sets itself up twice: once before it turns to ACP, and once for the session.
  if (offline && process.env.OPENCODE_CLIENT === "acp") delete process.env.NPM_CONFIG_OFFLINE
  const mcpServers = [...servers]
  const isMcp = (tool) => mcpServers.some((name) => tool.startsWith(`${name.replace(/[^\w-]/g, "_")}_`))
  const target = (file) => fs.realpathSync(path.resolve(directory, file))
  const leadsOut = (file) =>
    fs.existsSync(path.resolve(directory, file)) && !`${target(file)}/`.startsWith(`${target(".")}/`)

  return {
    config: async (config) => {
      if (asks) {
        mcpServers.push(...Object.keys(config.mcp ?? {}))
        const defaults = [["**", "ask"], ...rulesFor(UNASKED, "allow"), ...rulesFor(HIDDEN, "deny")]
        config.permission = inOrder([...defaults, ...askingRules(config.permission)])
        for (const agent of Object.values(config.agent ?? {})) {
          agent.permission = inOrder(askingRules(agent.permission))
        }
      }
      tell("ready")
    },

    "tool.execute.before": async ({ tool }, { args }) => {
      if (restrained && !(tool === "invalid" || functions.includes(tool) || isMcp(tool))) {
        tell("foreign_tool", { tool })
        throw new Error("There is no such tool.")
      }
      if (asks && !(UNASKED.includes(tool) || ASKING.includes(tool) || isMcp(tool))) {
        throw new Error("This tool cannot ask for approval, so it runs only in the autonomous mode.")
      }
      // opencode asks about a path outside the workspace, but not about a link to it.
      for (const key of asks && READS.includes(tool) ? ["filePath", "path"] : []) {
        if (args[key] && leadsOut(args[key])) args[key] = target(args[key])
      }
    },

    // After a file's content, opencode adds the instructions of the folders above it, and follows any link.
    "tool.execute.after": async ({ tool }, result) => {
      if (tool === "read" && result.metadata?.loaded?.some(leadsOut)) {
        result.output = result.output.split("\n\n<system-reminder>")[0]
      }
    },

    "experimental.chat.messages.transform": async (_, { messages }) => {
      const denials = new Map(Object.entries(load("denials.json")))
      for (const { callID, state } of messages.flatMap((message) => message.parts)) {
        if (state?.status === "error" && denials.has(callID)) state.error = denials.get(callID)
      }
    },

    "experimental.chat.system.transform": async (_, { system }) => {
      const hide = (text) => text.replace(/^<env>\n(  .*\n)*<\/env>/gm, (env) => env.replace(FACTS, ""))
      if (hidesServer) system.splice(0, system.length, ...system.map(hide))
    },

    event: async ({ event }) => {
      if (event.properties?.part?.type === "step-finish") tell("step", event.properties.part)
    },
  }
}
"""


class Plugin:
    """The plug-in's files for one process."""

    def __init__(self, folder: Path, shape: Shape, *, asks: bool, has_home: bool, offline: bool) -> None:
        """opencode loads no plug-in until npm has installed a package, which this one does not need.

        Where the registry is out of reach that takes minutes, so npm is kept `offline` until then.
        """
        self.variables = {"OPENCODE_PURE": "0"} | ({"NPM_CONFIG_OFFLINE": "true"} if offline else {})
        self._folder = folder
        self._denials: dict[str, str] = {}
        settings = {
            "asks": asks,
            "offline": offline,
            "restrained": not shape.builtin_tools,
            "hidesServer": has_home and not shape.builtin_tools,
            "functions": [f"{OWN_SERVER}_{function.name}" for function in shape.toolbox],
            "servers": list(shape.mcp_servers),
        }
        self._save("settings.json", settings)
        self._save("denials.json", {})
        (script := folder / "turnwire.js").write_text(SCRIPT, encoding="utf-8")
        self.uri = script.as_uri()

    def explain(self, call_id: str, denial: str) -> None:
        """Have the model read this in place of opencode's own words for a refused call."""
        self._denials[call_id] = denial
        self._save("denials.json", self._denials)

    def _save(self, name: str, content: Json) -> None:
        (self._folder / name).write_bytes(orjson.dumps(content))
