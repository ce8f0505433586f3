"""What the server's account has told Codex: its settings, its model provider and its key."""

import secrets
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from ..contract import AgentError
from ..process.sandbox.provider import first_key
from ..reading.json_values import Json, first_text, parse, table


class Account:
    def __init__(self, environment: Mapping[str, str]) -> None:
        self.environment = environment
        self.folder = Path(environment.get("CODEX_HOME") or Path(environment.get("HOME", ""), ".codex"))

    @cached_property
    def config(self) -> Json:
        path = self.folder / "config.toml"
        try:
            return tomllib.loads(path.read_text(encoding="utf-8"))
        except FileNotFoundError:
            return {}
        except (OSError, ValueError) as error:
            raise AgentError(f"Codex's {path} cannot be read: {error}") from error

    @property
    def provider(self) -> Json:
        """The model provider's table."""
        with suppress(AgentError):  # Codex itself reports a bad config
            return table(table(self.config, "model_providers"), first_text(self.config, "model_provider"))
        return {}

    @property
    def api_key(self) -> str:
        """The key for OpenAI's own login, from the first place that has one.

        A ChatGPT login gives none: its tokens rotate, so a copy that was refreshed would log the account out.
        """
        stored: Json = {}
        with suppress(OSError):
            stored = parse((self.folder / "auth.json").read_bytes()) or {}
        return first_key(
            self.environment.get("CODEX_API_KEY"),
            "" if stored.get("tokens") else first_text(stored, "OPENAI_API_KEY"),
            self.environment.get("OPENAI_API_KEY"),
        )

    @property
    def database_folder(self) -> Path:
        return self.path("sqlite_home") or Path(self.environment.get("CODEX_SQLITE_HOME") or self.folder)

    def write(self, name: str, content: bytes) -> None:
        """Write a file that a running Codex may read at any moment, and another worker may write too."""
        path = self.folder / name
        if path.is_file() and path.read_bytes() == content:
            return
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        draft = path.with_name(f".{name}.{secrets.token_hex(8)}")
        try:
            draft.write_bytes(content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    def path(self, setting: str) -> Path | None:
        """Where a setting that holds a path leads."""
        if not (value := first_text(self.config, setting)):
            return None
        if value.startswith("~/"):
            return Path(self.environment.get("HOME", ""), value[2:])
        return (self.folder / value).absolute()
