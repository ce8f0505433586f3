"""Takes Codex's own tools away. No one setting does that, so there are four measures.

Switches remove most tools. A model's entry in Codex's catalog adds others whatever the switches say, such as
`apply_patch` and code mode, so the process gets a catalog without them. Each turn has no environment, so a
tool that a later Codex adds finds no shell and no files. And a turn fails as soon as such a tool is used.
"""

import hashlib
from collections.abc import Collection, Iterable

import orjson

from ..contract import AgentError
from ..process.adapter import foreign_tool
from ..reading.json_values import Json, content_text, first_text
from ..shaping import PLAIN_PROMPT
from .account import Account
from .home import Home
from .rollout import Rollout

FEATURES = (
    *("shell_tool", "shell_snapshot", "view_image", "image_generation", "sleep_tool", "memories"),
    *("multi_agent", "multi_agent_v2", "code_mode", "code_mode_only", "code_mode_host", "artifact"),
    *("apps", "plugins", "tool_suggest", "skill_search", "skill_mcp_dependency_install"),
    *("browser_use", "computer_use", "workspace_dependencies", "standalone_web_search"),
    *("request_permissions_tool", "default_mode_request_user_input", "send_message_to_user_async"),
    *("current_time_reminder", "token_budget", "context_management", "deferred_executor"),
    "agent_message_board",
)
SWITCHES = (
    *(f"features.{feature}" for feature in FEATURES),
    *("agents.enabled", "tools.experimental_request_user_input.enabled", "tools.update_plan.enabled"),
    *("skills.bundled.enabled", "skills.include_instructions"),
    *("cloud.skills.enabled", "orchestrator.skills.enabled"),  # one setting, under its new and its old name
    # With this, the newer models get the prompt as a part of the history, where a replaced one would stay.
    "features.incremental_tools",
    # These describe the server, and tools that are gone.
    *("include_environment_context", "include_permissions_instructions"),
    *("include_apps_instructions", "include_collaboration_mode_instructions"),
)
MODEL_WITHOUT_TOOLS: Json = {
    "shell_type": "disabled",
    "apply_patch_tool_type": None,
    "tool_mode": None,
    "multi_agent_version": None,
    "experimental_supported_tools": [],
    "supports_search_tool": False,
    "base_instructions": PLAIN_PROMPT,
    "model_messages": None,
}
#: It must be given with each turn, because a resume and a fork do not take it.
NO_ENVIRONMENT: Json = {"environments": []}
#: The only kinds of item that a turn may have. Our own tools are the dynamic ones.
ITEMS = "userMessage", "hookPrompt", "agentMessage", "reasoning", "contextCompaction", "dynamicToolCall"


class ToolGuard:
    """Fails a turn at any tool that is not ours."""

    def __init__(self, namespaces: Collection[str], rollout: Rollout | None) -> None:
        self._namespaces, self._rollout = namespaces, rollout
        #: The name in each call to something else, by the call's id.
        self._foreign: dict[str, str] = {}

    def check_item(self, item: Json) -> None:
        if item.get("type") not in ITEMS:
            raise foreign_tool("Codex", item.get("type"))

    def check_rollout(self) -> None:
        """Some tools make no item."""
        for item in self._rollout.new_calls() if self._rollout else ():
            self._check_recorded(item)

    def _check_recorded(self, item: Json) -> None:
        call_id = first_text(item, "call_id")
        if first_text(item, "type").endswith("_call"):
            if item.get("namespace") not in self._namespaces:
                self._foreign[call_id] = first_text(item, "name", "type")
            return
        name = self._foreign.pop(call_id, "")
        # A model may make a name up, and Codex then answers that it has no such tool.
        if name and not content_text(item.get("output")).startswith("unsupported"):
            raise foreign_tool("Codex", name)


def restrained_config(skills: Iterable[str], servers: Iterable[str]) -> Json:
    """A thread's settings. `skills` and `servers` are those that Codex has found by itself."""
    return {
        **dict.fromkeys(SWITCHES, False),
        "web_search": "disabled",
        # `$name` in a prompt loads a skill unless that very skill is disabled.
        "skills.config": [{"name": name, "enabled": False} for name in sorted(skills)],
        # Any MCP server brings tools that read its resources unasked.
        "mcp_servers": {name: {"enabled": False} for name in servers},
    }


def catalog_without_tools(catalog: Json | None) -> bytes:
    match catalog:
        case {"models": [_, *_] as models} if all(isinstance(model, dict) for model in models):
            return orjson.dumps({"models": [model | MODEL_WITHOUT_TOOLS for model in models]})
    raise AgentError("Codex's catalog of models cannot be read, and builtin_tools = false needs it.")


def catalog_arguments(catalog: bytes, place: Home | Account) -> list[str]:
    """Store the catalog in Codex's folder, and return the arguments that make a process use it."""
    # Agents with different versions of Codex may share the folder.
    name = f"turnwire-models-{hashlib.sha256(catalog).hexdigest()[:16]}.json"
    place.write(name, catalog)
    return ["-c", f"model_catalog_json={orjson.dumps(str(place.folder.absolute() / name)).decode()}"]
