"""The config for opencode, the one ACP agent that Turnwire configures itself."""

import os
import re
import secrets
from pathlib import Path

import orjson

from ..contract import AgentError
from ..functions import Toolbox
from ..reading.json_values import Json
from ..shaping import OWN_SERVER, Shape

#: Its `agentInfo.name`.
NAME = "OpenCode"
PROGRAMS = ("opencode", "opencode.exe")
#: Version 1.1.27 still ignores OPENCODE_DISABLE_PROJECT_CONFIG, and so runs the project's own commands.
LOWEST_VERSION = "1.1.31"
#: The version on which `Config` and the users' homes were checked. An older one may ignore parts of them.
LOWEST_VERSION_TO_SHAPE = "1.19.5"

#: Model providers accept names of 64 characters, and opencode puts the server's name first.
MAX_FUNCTION_NAME = 64 - len(f"{OWN_SERVER}_")


def default_variables() -> dict[str, str]:
    """By default, opencode never asks for approval and serves its sessions to anyone on a local port."""
    return {
        # opencode does not pass on a sub-agent's permission requests, so a `task` would wait for ever.
        "OPENCODE_PERMISSION": '{"bash": "ask", "edit": "ask", "task": "deny"}',
        "OPENCODE_SERVER_PASSWORD": secrets.token_urlsafe(),
    }


def check_names(toolbox: Toolbox) -> None:
    for function in toolbox:
        if len(function.name) > MAX_FUNCTION_NAME:
            raise ValueError(
                f"{function.name} cannot be a tool: opencode needs a name of at most {MAX_FUNCTION_NAME}"
                " characters"
            )


class Config:
    """What one process finds in OPENCODE_CONFIG_CONTENT, which overrides the account's and the project's."""

    def __init__(self, shape: Shape, base: Json, plugin: str, max_result_bytes: int) -> None:
        self._shape = shape
        self._config = base
        self._prompt_file: Path | None = None
        self._placeholder = secrets.token_hex()
        self._variables: dict[str, str] = {}
        self._add(
            {
                "plugin": [*base.get("plugin", []), plugin],
                # A refusal would otherwise end the turn without an answer.
                "experimental": {"continue_loop_on_deny": True},
                # A title costs a model call that no usage shows.
                "agent": {"title": {"disable": True}},
            }
        )
        if shape.toolbox or not shape.builtin_tools:
            # opencode moves a longer result to a file. Its default of 50 KB would do that to a function's.
            self._add({"tool_output": dict.fromkeys(["max_bytes", "max_lines"], max_result_bytes)})

    def replace_project(self, instructions: list[str]) -> None:
        """Turn the project's own config off, and name the files of instructions that it would have found."""
        self._variables["OPENCODE_DISABLE_PROJECT_CONFIG"] = "1"
        self._add_instructions(instructions)

    def add_prompt(self, folder: Path) -> None:
        self._add_instructions([str(_write(folder / "system-prompt.md", self._shape.system_prompt))])

    def gate_mcp_tools(self, default_agent: str | None) -> None:
        """opencode runs MCP tools unasked. An agent's own rules override the general ones."""
        rules = {"permission": self._mcp_rules()}
        self._add({**rules, "agent": dict.fromkeys(["build", default_agent or "build"], rules)})

    def restrain(self, folder: Path, home: Path | None) -> str:
        """Define an agent without opencode's own tools, and return its name, which is a mode in ACP.

        The last rule that matches wins, and an agent's rules come last. No other config knows the random
        name, so none can add to them or change their order.
        """
        name = f"turnwire-{secrets.token_hex(8)}"
        # `doom_loop` is no tool, but the question whether three equal calls in a row may go on.
        rules = {"*": "deny", "doom_loop": "allow", **self._mcp_rules(), "plan_exit": "deny"}
        file = _write(folder / "prompt.md", self._shape.sole_prompt)
        # A home's path may hold the user's name, and a reference has no way to quote a brace.
        self._prompt_file = Path("~", os.path.relpath(file, home)) if home else file
        agent = {"mode": "primary", "prompt": self._placeholder, "permission": rules}
        # Snapshots copy the project's files.
        self._add({"agent": {name: agent}, "default_agent": name, "snapshot": False})
        return name

    def variables(self) -> dict[str, str]:
        # A variable holds at most 128 KiB. opencode looks for no references in the text that a file brings.
        content = _encode(self._config).replace(self._placeholder, f"{{file:{self._prompt_file}}}")
        return self._variables | {"OPENCODE_CONFIG_CONTENT": content}

    def _add_instructions(self, paths: list[str]) -> None:
        self._add({"instructions": [*self._config.get("instructions", []), *paths]})

    def _mcp_rules(self) -> Json:
        for server in self._shape.mcp_servers:
            if server.startswith(f"{OWN_SERVER}_"):
                raise AgentError(
                    f"opencode could mistake the tools of the MCP server {server} for the agent's own"
                    " `tools`. Give the server another name."
                )
        # A key that an earlier config has keeps its earlier place in the order, so this one is unusual.
        asked = {f"{server}_**": "ask" for server in self._shape.mcp_servers}
        return asked | {f"{OWN_SERVER}_{function.name}": "allow" for function in self._shape.toolbox}

    def _add(self, more: Json) -> None:
        self._config = merged(self._config, more)


def merged(earlier: Json, later: Json) -> Json:
    """Two configs, combined as opencode combines them."""
    both = earlier | later
    for key, value in later.items():
        if isinstance(value, dict):
            before = earlier.get(key)
            if key == "permission" and isinstance(before, str):  # the short form of one rule for all tools
                before = {"*": before}
            both[key] = merged(before, value) if isinstance(before, dict) else value
    return both


def _encode(config: Json) -> str:
    """JSON in which opencode finds no `{env:…}` or `{file:…}`. It replaces them before it parses the text."""
    return re.sub(r"\{(?=env:|file:)", r"\\u007b", orjson.dumps(config).decode())


def _write(path: Path, text: str) -> Path:
    path.write_text(text, encoding="utf-8")
    return path
