"""What a process in a customer's own home gets of the server's account: its model provider, and no more.

Keys travel in variables only. None is written into the home or put on a command line.
"""

import os
import re
import shlex
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path

from ..contract import AgentError
from ..process.environment import matches
from ..process.homes import clear_the_way
from ..process.sandbox.provider import ModelAccess, anthropic, anthropic_variables, cannot_relay
from ..reading.json_values import Json, first_text, parse
from ..workspace import Workspace
from .account import Account
from .clouds import CLOUDS

HOW_TO_GIVE_A_KEY = (
    "Set ANTHROPIC_API_KEY for the server. Customers' processes have homes of their own, and cannot share "
    "the login of a subscription, because its tokens rotate."
)

#: The variables that tune the model, and tell a sandbox nothing of the provider or the server.
TUNING = (
    *("ANTHROPIC_*MODEL*", "ANTHROPIC_BETAS", "API_TIMEOUT_MS", "MAX_THINKING_TOKENS", "DISABLE_*"),
    *("CLAUDE_CODE_DISABLE_*", "CLAUDE_CODE_MAX_*", "CLAUDE_CODE_ATTRIBUTION_HEADER"),
    *("CLAUDE_CODE_EFFORT_LEVEL", "CLAUDE_CODE_SUBAGENT_MODEL"),
)
#: The variables that say which model to call, where, how, and with which key.
PROVIDER_VARIABLES = (
    *TUNING,
    *("ANTHROPIC_*", "AWS_*", "AZURE_*", "GOOGLE_*", "GCLOUD_*", "CLOUDSDK_*", "CLOUD_ML_*", "VERTEX_*"),
    *("*_PROXY", "*_proxy", "SSL_CERT_*", "NODE_EXTRA_CA_CERTS", "DO_NOT_TRACK", "CLAUDE_CODE_USE_*"),
    *("CLAUDE_CODE_SKIP_*_AUTH", "CLAUDE_CODE_OAUTH_TOKEN", "CLAUDE_CODE_API_KEY_HELPER_TTL_MS"),
    *("CLAUDE_CODE_CLIENT_*", "CLAUDE_CODE_CERT_STORE", "CLAUDE_CODE_*PROXY*", "CLAUDE_CODE_EXTRA_BODY"),
)
#: These lead to the account's files or its rotating login, so they go even if the agent's settings name them.
NEVER_LENT = ("CLAUDE_*CONFIG_DIR", "CLAUDE_CODE_PLUGIN_*", "CLAUDE_*MEMORY_DIR", "CLAUDE_*REFRESH_TOKEN")
KEYS = ("ANTHROPIC_API_KEY", "ANTHROPIC_AUTH_TOKEN")

#: What Claude Code must be able to use in a sandbox's home.
NEEDED_PATHS = (".claude/projects/", ".claude/session-env/", ".claude/shell-snapshots/")
STATE_FILE, MAX_STATE_BYTES = ".claude.json", 2**20

MODEL_SETTINGS = ("model", "modelOverrides", "effortLevel", "alwaysThinkingEnabled")
#: The settings whose value is a shell command that gets or renews a key.
KEY_COMMANDS = ("apiKeyHelper", "awsAuthRefresh", "awsCredentialExport", "gcpAuthRefresh", "proxyAuthHelper")


class Loan:
    """The account's model provider. `named` has the patterns of the variables in the agent's own settings."""

    def __init__(self, account: Account, named: Collection[str]) -> None:
        self._account, self._named = account, named
        self._commands = {name: text for name in KEY_COMMANDS if (text := first_text(account.settings, name))}
        self._variables = {
            name: value for name, value in account.variables.items() if matches(name, PROVIDER_VARIABLES)
        }
        values = {**account.environment, **self._variables}
        self._clouds = [cloud for cloud in CLOUDS if cloud.is_selected(values)]
        for cloud in self._clouds:
            for name, file in cloud.files.items():
                if not values.get(name) and os.access(path := account.home / file, os.R_OK):
                    self._variables[name] = str(path)

        #: Whether there is a way to log in other than with an OAuth token.
        self.has_key = bool(self._clouds or "apiKeyHelper" in self._commands or any(map(values.get, KEYS)))
        if not (self.has_key or values.get("CLAUDE_CODE_OAUTH_TOKEN")) and (key := account.stored_key()):
            self._variables["ANTHROPIC_API_KEY"], self.has_key = key, True

    def settings(self, *, sandboxed: bool) -> Json:
        """For `--settings`. A command may spell out a key, so its text is in a variable."""
        chosen = {name: value for name, value in self._account.settings.items() if name in MODEL_SETTINGS}
        if sandboxed:  # WebFetch would first ask Anthropic about the host, which a sandbox cannot do
            return chosen | {"skipWebFetchPreflight": True}
        return chosen | {name: f'eval "${_variable_of(name)}"' for name in self._commands}

    def through_relay(self) -> ModelAccess:
        values = {**self._account.environment, **self._variables}
        fix = "Set ANTHROPIC_API_KEY for the server, with ANTHROPIC_BASE_URL if it is a gateway's."
        if self._clouds:
            switch = next(name for name in self._clouds[0].switches if values.get(name))
            raise cannot_relay("Claude Code's login to a cloud", f"Remove {switch}. {fix}")
        if (provider := anthropic(values)) is None:
            if "apiKeyHelper" in self._commands:
                raise cannot_relay("Claude Code's apiKeyHelper", fix)
            raise cannot_relay("Claude Code has no API key, and the login of a subscription", fix)
        return ModelAccess([provider], anthropic_variables(provider), TUNING)

    def environment(self, inherited: Mapping[str, str], home: Path | None) -> dict[str, str]:
        """`home` is where to keep temporary files. A sandbox has a /tmp of its own, and gives None."""
        kept = {
            name: value
            for name, value in inherited.items()
            if not name.startswith("CLAUDE_")
            or (matches(name, (*PROVIDER_VARIABLES, *self._named)) and not matches(name, NEVER_LENT))
        }
        if home is None:
            return kept | self._variables
        # The commands were written for the account's home, and must run nothing from a customer's folder.
        go_home = f"export HOME={shlex.quote(str(self._account.home))}; cd || exit"
        commands = {_variable_of(name): f"{go_home}\n{text}" for name, text in self._commands.items()}
        temporary = str(temporary_folder(home))
        own = {
            "TMPDIR": temporary,
            "CLAUDE_CODE_TMPDIR": temporary,
            # The workspace may lie inside a repository of the account's, whose status would reach the model.
            "CLAUDE_CODE_DISABLE_GIT_INSTRUCTIONS": "1",
        }
        return kept | self._variables | commands | own


def repair(home: Path) -> None:
    """Claude Code does not start if its state file is there but is not a JSON object."""
    clear_the_way(home, [*NEEDED_PATHS, STATE_FILE])
    if parse(Workspace(home).read_optional(STATE_FILE, MAX_STATE_BYTES) or b"") is None:
        clear_the_way(home, unwanted=[STATE_FILE])


def temporary_folder(home: Path) -> Path:
    try:
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        (folder := home / "tmp").mkdir(exist_ok=True)
    except OSError as error:
        raise AgentError(f"Claude Code's home could not be made: {error}") from error
    return folder


def without_saved_images(home: Path, workspace: Path) -> dict[str, str]:
    """Claude Code saves each image and tells the model the path, unless a file is where that folder goes."""
    project = re.sub(r"[^A-Za-z0-9]", "-", str(workspace.resolve()))
    blocked = temporary_folder(home) / "blocked"
    with suppress(OSError):  # another of the user's sessions may be writing it
        Workspace(home).replace(f"{blocked.relative_to(home)}/claude-{os.getuid()}/{project}", [])
    return {"CLAUDE_CODE_TMPDIR": str(blocked)}


def _variable_of(setting: str) -> str:
    return f"TURNWIRE_RUN_{setting.upper()}"
