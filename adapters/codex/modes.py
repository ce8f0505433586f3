"""Keeps Codex's own settings from running anything unasked, in the execution modes that ask."""

import ast
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path

from ...concurrency import offload
from ..contract import AgentError
from ..reading.json_values import Json, first_text, table
from ..workspace import Workspace

MAX_RULE_FILES = 100
MAX_RULE_BYTES = 2**18


def asking_config(own: Json, hooks: Iterable[Json]) -> Json:
    """A thread's settings. `own` is Codex's config, and `hooks` are those that it has found."""
    servers = table(own, "mcp_servers")
    answering = [first_text(hook, "key") for hook in hooks if hook.get("eventName") == "permissionRequest"]
    return {
        # Codex does not ask before the model types into a terminal.
        "features.unified_exec_tty": False,
        # These bring MCP servers that the config does not list.
        "features.apps": False,
        "features.plugins": False,
        "mcp_servers": {
            name: {
                "default_tools_approval_mode": "prompt",
                "tools": {tool: {"approval_mode": "prompt"} for tool in table(table(servers, name), "tools")},
            }
            for name in servers
        },
        "hooks.state": {key: {"enabled": False} for key in answering},
    }


def refuse_allow_rules(layers: Iterable[Json]) -> None:
    """Codex runs an allowed command unasked and outside its sandbox, and no setting turns its rules off."""
    for folder in _config_folders(layers):
        if file := offload(partial(_allowing_file, folder / "rules")):
            raise AgentError(
                f"Codex would run the commands that {file} allows without asking, which only the execution"
                " mode autonomous permits. Remove its `allow` rules, or set CODEX_HOME in the agent's `env`"
                " to a folder that has none."
            )


def _config_folders(layers: Iterable[Json]) -> Iterator[Path]:
    for layer in layers:
        match layer:
            case {"disabledReason": str()}:
                pass
            case {"name": {"dotCodexFolder": str(folder)}}:
                yield Path(folder)
            case {"name": {"type": "user" | "system", "file": str(file)}}:
                yield Path(file).parent


def _allowing_file(folder: Path) -> Path | None:
    """A file that cannot be read here counts as one that allows something."""
    rules = Workspace(folder)
    names = (name for name in rules.entries(".") if name.endswith(".rules"))
    for name in islice(names, MAX_RULE_FILES):
        source = rules.read_optional(name, MAX_RULE_BYTES)
        if source is None or _may_allow(source):
            return folder / name
    return folder if any(names) else None


def _may_allow(source: bytes) -> bool:
    """Rules are in Starlark, which has Python's syntax. A rule without a `decision` allows."""
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return True
    restricting = {node.func for node in nodes if isinstance(node, ast.Call) and _restricts(node)}
    uses = {node for node in nodes if isinstance(node, ast.Name) and node.id == "prefix_rule"}
    return not uses <= restricting


def _restricts(rule: ast.Call) -> bool:
    decisions = [each.value for each in rule.keywords if each.arg == "decision"]
    return any(isinstance(each, ast.Constant) and each.value in ("prompt", "forbidden") for each in decisions)
