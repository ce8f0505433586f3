"""Sets opencode up in a user's own home, with the server account's model provider and nothing else of it.

Settings and keys reach the process in variables, so that none is written to a user's home.
"""

import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import orjson

from ..contract import AgentError
from ..process.environment import matches
from ..process.homes import clear_the_way, starting_alone
from ..reading.json_values import Json, first_text
from ..turn import Cancel
from ..workspace import Workspace
from .opencode_account import Account

#: opencode's variables that lead to none of the account's files or sessions, after the prefix.
KEPT_VARIABLES = (
    *("API_KEY", "MODELS_*", "ENABLE_EXPERIMENTAL_MODELS", "EXPERIMENTAL_OUTPUT_TOKEN_MAX"),
    *("PERMISSION", "DISABLE_*", "LOG_LEVEL", "PRINT_LOGS"),
)
#: Most of these would have opencode search the folders above the workspace.
SWITCHED_OFF = ("PROJECT_CONFIG", "EXTERNAL_SKILLS", "CLAUDE_CODE", "AUTOUPDATE", "LSP_DOWNLOAD")
#: The provider's settings, and the operator's limits on an agent that has opencode's own tools.
KEPT_SETTINGS = (
    *("provider", "model", "small_model", "enabled_providers", "disabled_providers"),
    *("permission", "tools"),
)
CONFIG_FOLDER = ".config/opencode"
PROJECT_CONFIG = (".opencode", "opencode.json", "opencode.jsonc")
#: What the server or opencode must be able to use in a sandbox's home.
NEEDED_PATHS = (
    *(f"{CONFIG_FOLDER}/{name}" for name in ("package-lock.json", "package-lock.json.tmp", ".gitignore")),
    *(f"{CONFIG_FOLDER}/node_modules/{name}" for name in (".keep", ".keep.tmp")),
    *(".local/share/opencode/log/", ".local/share/opencode/auth.json"),
    *(f"{CONFIG_FOLDER}/AGENTS.md", ".local/state/opencode/", ".cache/opencode/bin/"),
)
#: opencode would load these from a sandbox's home, and does not start if one has a mistake in it.
UNWANTED_PATHS = (
    *(f"{CONFIG_FOLDER}/{name}" for name in ("config.json", "opencode.json", "plugin", "plugins")),
    ".opencode",
)
#: opencode writes this one itself if it finds no other.
OWN_CONFIG = f"{CONFIG_FOLDER}/opencode.jsonc"
DATABASE, SQLITE = ".local/share/opencode/opencode.db", b"SQLite format 3"
PACKAGE_LOCK = b'{"packages": {"": {"dependencies": {"@opencode-ai/plugin": "*"}}}}'


def without_the_accounts(variables: Mapping[str, str]) -> dict[str, str]:
    kept = {
        name: value
        for name, value in variables.items()
        if not name.startswith("OPENCODE_") or matches(name.removeprefix("OPENCODE_"), KEPT_VARIABLES)
    }
    return kept | {f"OPENCODE_DISABLE_{switch}": "1" for switch in SWITCHED_OFF}


def config(account: Account) -> Json:
    everything = account.config()
    if not (used := providers_in_use(everything)):
        raise AgentError(
            "Set `model` in opencode's config. Without one, opencode may send users' text to its own hosted"
            " service."
        )
    kept = {key: everything[key] for key in KEPT_SETTINGS if key in everything}
    # If the model's provider is missing, opencode silently takes another, such as that service.
    kept["enabled_providers"] = [name for name in used if name in kept.get("enabled_providers", used)]
    kept["provider"] = {name: value for name, value in kept.get("provider", {}).items() if name in used}
    match everything:
        case {"experimental": {"policies": policies}}:
            kept["experimental"] = {"policies": policies}
    return kept | {"share": "disabled", "snapshot": False}


def variables(account: Account) -> dict[str, str]:
    return {"OPENCODE_AUTH_CONTENT": orjson.dumps(_keys(account)).decode()} | catalogue_variables(account)


def catalogue_variables(account: Account) -> dict[str, str]:
    added = {}
    # Each home would download the catalogue of models. Without a copy, opencode uses the one built into it.
    if "OPENCODE_MODELS_URL" not in account.variables:
        added["OPENCODE_DISABLE_MODELS_FETCH"] = "1"
        if "OPENCODE_MODELS_PATH" not in account.variables and (account.cache / "models.json").exists():
            added["OPENCODE_MODELS_PATH"] = str(account.cache / "models.json")
    return added


@contextmanager
def starting(home: Path, cancel: Cancel, *, sandboxed: bool) -> Iterator[None]:
    """Furnish the home, and keep its other processes from starting meanwhile."""
    files = Workspace(home)
    with starting_alone(home, cancel, sandboxed=sandboxed):
        if sandboxed:
            _repair(files)
        # opencode installs its plug-in package with npm, unless these two say that it is there.
        if not files.size(f"{CONFIG_FOLDER}/package-lock.json"):
            files.replace(f"{CONFIG_FOLDER}/node_modules/.keep", [])
            files.replace(f"{CONFIG_FOLDER}/package-lock.json", [PACKAGE_LOCK])
        yield


def _repair(home: Workspace) -> None:
    clear_the_way(home.root, [*NEEDED_PATHS, DATABASE, OWN_CONFIG, f"{OWN_CONFIG}.tmp"], UNWANTED_PATHS)
    home.replace(OWN_CONFIG, [b'{"$schema": "https://opencode.ai/config.json"}'])
    if home.read_optional(DATABASE, len(SQLITE), cut=True) not in (None, b"", SQLITE):
        clear_the_way(home.root, unwanted=[DATABASE, f"{DATABASE}-wal", f"{DATABASE}-shm"])


def neutral_folder(home: Path) -> Path:
    """Where an agent without opencode's own tools works, since it has no use for the workspace.

    Whatever its switches say, opencode 1.19 runs the plug-ins of the folder that it works in and of those
    above, up to the git root. It skips that search only in its own config folder.
    """
    return home.resolve() / CONFIG_FOLDER


def fence_in(workspace: Path, path: str | None) -> None:
    """Make the workspace a git root, if that search would otherwise find something above it."""
    above = [folder / name for folder in workspace.resolve().parents for name in PROJECT_CONFIG]
    if not (found := next(filter(os.path.lexists, above), None)):
        return
    if not shutil.which("git", path=path):
        raise AgentError(f"opencode would load {found} for customers. Install git, or move that elsewhere.")
    if not (files := Workspace(workspace)).size(".git/HEAD"):
        for folder in "objects", "refs":
            (workspace / ".git" / folder).mkdir(parents=True, exist_ok=True)
        files.replace(".git/HEAD", [b"ref: refs/heads/main\n"])


def providers_in_use(settings: Json) -> list[str]:
    """The model's provider first. Empty if opencode is left to choose the model."""
    models = [first_text(settings, "model"), first_text(settings, "small_model")]
    return list(dict.fromkeys(model.partition("/")[0] for model in models if model)) if models[0] else []


def key_variables(provider: str, entry: Json) -> list[str]:
    """Where opencode looks for the key of the provider with this entry in its config."""
    return [*entry.get("env", []), f"{provider.upper().replace('-', '_')}_API_KEY"]


def _keys(account: Account) -> Json:
    settings, logins = account.config(), account.logins()
    used = providers_in_use(settings)
    keys = {
        provider: login
        for provider, login in logins.items()
        if first_text(login, "type") == "api" and (provider in used or not used)
    }
    for provider in used[:1] or ([] if keys else logins):
        if provider in logins and provider not in keys and not _has_other_key(provider, settings, account):
            raise AgentError(
                f"opencode's login to {provider} cannot be used for customers. It is not an API key, and a"
                " copy that renewed its tokens would log the others out. Save a key with `opencode auth"
                " login`, or pass one with `pass_env`, and set `model` in opencode's config."
            )
    return keys


def _has_other_key(provider: str, settings: Json, account: Account) -> bool:
    entry = settings.get("provider", {}).get(provider, {})
    names = key_variables(provider, entry)
    return bool(first_text(entry.get("options"), "apiKey")) or any(map(account.variables.get, names))
