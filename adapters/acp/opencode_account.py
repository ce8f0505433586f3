"""Finds and reads the files that opencode has in the server account's home."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import reduce
from pathlib import Path

from ..contract import AgentError
from ..reading.json_values import Json, first_text
from .opencode import merged

# A string or a comment that is never closed runs to the end, which keeps the time linear.
_STRING = r'"(?:[^"\\]|\\.)*+"?'
_COMMENT = re.compile(rf"({_STRING})|//[^\n]*|/\*.*?(?:\*/|\Z)", re.DOTALL)
_TRAILING_COMMA = re.compile(rf"({_STRING})|,(?=\s*[}}\]])")


class Account:
    """What a process with these variables would find."""

    def __init__(self, variables: Mapping[str, str]) -> None:
        self.variables = variables
        self.home = Path(variables.get("HOME") or Path.home())
        self.data = self._folder("XDG_DATA_HOME", ".local/share")
        self.cache = self._folder("XDG_CACHE_HOME", ".cache")

    @property
    def config_folders(self) -> list[Path]:
        """From the weakest to the strongest."""
        added = [Path(folder)] if (folder := self.variables.get("OPENCODE_CONFIG_DIR")) else []
        return [self._folder("XDG_CONFIG_HOME", ".config"), self.home / ".opencode", *added]

    def config(self) -> Json:
        """All of the account's config, with its references filled in."""
        names = "opencode.json", "opencode.jsonc"
        first, *others = self.config_folders
        files = [first / name for name in ("config.json", *names)]
        if file := self.variables.get("OPENCODE_CONFIG"):
            files.append(Path(file))
        files += [folder / name for folder in others for name in names]
        configs = [self._parse(_read(file), str(file), file.parent) for file in files]
        return reduce(merged, [*configs, self.inline_config(self.home)])

    def inline_config(self, folder: Path) -> Json:
        """The operator's own OPENCODE_CONFIG_CONTENT, for a process that works in `folder`."""
        content = self.variables.get("OPENCODE_CONFIG_CONTENT", "")
        return self._parse(content, "OPENCODE_CONFIG_CONTENT", folder)

    def default_agent(self) -> str | None:
        with suppress(AgentError):  # opencode reports a broken config itself
            return first_text(self.config(), "default_agent")
        return None

    def logins(self) -> Json:
        """What `opencode auth login` has saved, by provider."""
        file = self.data / "auth.json"
        if content := self.variables.get("OPENCODE_AUTH_CONTENT"):
            return _object(content, "OPENCODE_AUTH_CONTENT")
        return _object(_read(file), str(file))

    def _folder(self, variable: str, default: str) -> Path:
        return Path(self.variables.get(variable) or self.home / default, "opencode")

    def _parse(self, text: str, source: str, folder: Path) -> Json:
        def content(reference: re.Match[str]) -> str:
            name = reference[1]
            file = self.home / name[2:] if name.startswith("~/") else folder / name
            if not file.exists():
                raise AgentError(f"{source} refers to {file}, which does not exist.")
            return json.dumps(_read(file).strip())[1:-1]

        text = plain_json(text)
        text = re.sub(r"\{env:([^}]+)\}", lambda reference: self.variables.get(reference[1], ""), text)
        config = _object(re.sub(r"\{file:([^}]+)\}", content, text), source)
        providers = config.get("provider", {})
        if not (isinstance(providers, dict) and all(isinstance(each, dict) for each in providers.values())):
            raise AgentError(f"In {source}, `provider` must hold an object for each provider.")
        return config


def plain_json(text: str) -> str:
    """opencode's files may have comments and trailing commas."""
    return _TRAILING_COMMA.sub(r"\1", _COMMENT.sub(r"\1", text))


def _read(file: Path) -> str:
    try:
        return file.read_text(encoding="utf-8-sig", errors="replace")
    except (FileNotFoundError, NotADirectoryError):
        return ""
    except OSError as error:
        raise AgentError(f"{file} could not be read: {error.strerror}.") from error


def _object(text: str, source: str) -> Json:
    try:
        value = json.loads(text.strip() or "{}")
    except json.JSONDecodeError as error:
        raise AgentError(f"{source} is not valid JSON: {error.msg}.") from None  # the error holds the keys
    if not isinstance(value, dict):
        raise AgentError(f"{source} is not a JSON object.")
    return value
