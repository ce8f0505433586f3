"""A customer's own Codex folder. Of the account's settings it gets only those for the model provider."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import orjson

from ..process.homes import clear_the_way, starting_alone
from ..process.sandbox.provider import Provider
from ..reading.json_values import Json, table
from ..turn import Cancel
from ..workspace import Workspace
from .account import Account
from .databases import shrink_logs
from .relayed import relay_settings

CARRIED_SETTINGS = (
    *("model", "model_provider", "oss_provider", "openai_base_url", "service_tier", "profile"),
    *("model_reasoning_effort", "model_reasoning_summary", "model_supports_reasoning_summaries"),
    *("model_verbosity", "hide_agent_reasoning", "show_raw_agent_reasoning", "tool_output_token_limit"),
    *("model_context_window", "model_auto_compact_token_limit", "model_auto_compact_token_limit_scope"),
    *("responses_api_metadata", "forced_login_method", "web_search"),
    *("check_for_update_on_startup", "analytics", "feedback"),
)
CARRIED_FEATURES = (
    *("unbounded_connection_retries", "enable_request_compression", "api_key_model_discovery"),
    *("respect_system_proxy", "system_proxy_fallback", "fast_mode"),
)
#: These lead to the account's files or connectors, or are handed over in another way.
DROPPED_VARIABLES = (
    *("CODEX_SQLITE_HOME", "CODEX_ROLLOUT_TRACE_ROOT", "CODEX_CONNECTORS_TOKEN"),
    *("CODEX_GITHUB_PERSONAL_ACCESS_TOKEN", "CODEX_API_KEY"),
)
#: What the server or Codex must be able to use in a sandbox's home.
NEEDED_PATHS = (".codex/sessions/", ".codex/tmp/", ".codex/installation_id", ".codex/.env", ".codex/*.sqlite")


class Home:
    def __init__(self, home: Path, account: Account, relayed: Provider | None = None) -> None:
        """`relayed` is given for a sandbox, whose tools may have put anything into the folder."""
        self.folder = home.absolute() / ".codex"
        self._account, self._relayed = account, relayed

    def environment(self, inherited: Mapping[str, str]) -> dict[str, str]:
        kept = {name: value for name, value in inherited.items() if name not in DROPPED_VARIABLES}
        return kept | self._provider()[1] | {"CODEX_HOME": str(self.folder)}

    @property
    def defaults(self) -> dict[str, str]:
        """Codex makes no `apply_patch` program in a folder that lies below its temporary one."""
        is_below = self._relayed and self.folder.resolve().is_relative_to("/tmp")
        return {"TMPDIR": "/dev/shm"} if is_below else {}

    @contextmanager
    def starting(self, cancel: Cancel) -> Iterator[None]:
        """Set the folder up, and keep other processes out until this one has answered."""
        with starting_alone(self.folder.parent, cancel, sandboxed=bool(self._relayed)):
            if self._relayed:
                clear_the_way(self.folder.parent, NEEDED_PATHS, unwanted=[".codex/rules"])
            is_new = not self._relayed and not any(self.folder.glob("state_*.sqlite"))
            lines = (f"{in_toml(key)} = {in_toml(value)}\n" for key, value in self._config().items())
            self.write("config.toml", "".join(lines).encode())
            yield
            if is_new:
                shrink_logs(self.folder)

    def write(self, name: str, content: bytes) -> None:
        """Call this while `starting`."""
        files, path = Workspace(self.folder.parent), f"{self.folder.name}/{name}"
        if self._relayed:
            clear_the_way(files.root, [path, f"{path}.tmp"])
        if files.size(path) != len(content) or files.read_optional(path, len(content)) != content:
            files.replace(path, [content])

    def _config(self) -> Json:
        shared = self._account.config
        config = _only(shared, CARRIED_SETTINGS)
        if self._relayed:
            config.pop("openai_base_url", None)
            config |= relay_settings(self._account, self._relayed)
        elif provider := self._provider()[0]:
            config["model_providers"] = {shared["model_provider"]: provider}
        if catalog := self._account.path("model_catalog_json"):
            config["model_catalog_json"] = str(catalog)
        # An exporter would take the customer's words out of this home, so each that is named is turned off.
        exporters = _only(table(shared, "otel"), ("exporter", "trace_exporter", "metrics_exporter"))
        # A shell snapshot is a file with the process's variables, and so with the key.
        off = dict.fromkeys(("plugins", "apps", "memories", "shell_snapshot"), False)
        return config | {
            "otel": dict.fromkeys(exporters, "none"),
            "features": _only(table(shared, "features"), CARRIED_FEATURES) | off,
            "skills": {"bundled": {"enabled": False}},
            "cli_auth_credentials_store": "ephemeral",
            "project_root_markers": [],  # the folders above the workspace are the account's
        }

    def _provider(self) -> tuple[Json, dict[str, str]]:
        """The provider's table with its secrets moved out, and the variables that now hold them."""
        provider, variables = dict(self._account.provider), {}
        if (token := provider.pop("experimental_bearer_token", None)) and "env_key" not in provider:
            provider["env_key"] = name = "TURNWIRE_PROVIDER_KEY"
            variables[name] = str(token)
        if headers := table(provider, "http_headers"):
            del provider["http_headers"]
            names = {header: f"TURNWIRE_PROVIDER_KEY_{number}" for number, header in enumerate(headers)}
            provider["env_http_headers"] = names | table(provider, "env_http_headers")
            variables |= {name: str(headers[header]) for header, name in names.items()}
        return provider, variables


def _only(settings: Json, keys: tuple[str, ...]) -> Json:
    return {key: settings[key] for key in keys if key in settings}


def in_toml(value: object) -> str:
    match value:
        case dict():
            return "{" + ", ".join(f"{in_toml(key)} = {in_toml(inner)}" for key, inner in value.items()) + "}"
        case list():
            return "[" + ", ".join(map(in_toml, value)) + "]"
        case _:
            return orjson.dumps(value).decode()
