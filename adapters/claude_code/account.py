"""Where Claude Code keeps the files of the server's own account, and what its settings there say."""

import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path

from ..reading.json_values import Json, first_text
from ..reading.transcripts import parse_object


class Account:
    def __init__(self, environment: Mapping[str, str]) -> None:
        self.environment = environment
        self.home = Path(environment.get("HOME") or os.path.expanduser("~"))  # noqa: PTH111 (it never raises)
        self._moved_to = environment.get("CLAUDE_CONFIG_DIR")
        self.folder = Path(self._moved_to or self.home / ".claude")

    @cached_property
    def settings(self) -> Json:
        return _read(self.folder / "settings.json")

    @property
    def variables(self) -> dict[str, str]:
        """The `env` of its settings, which Claude Code lays over the variables that it is started with."""
        match self.settings:
            case {"env": dict(variables)}:
                return {name: str(value) for name, value in variables.items()}
        return {}

    def stored_key(self) -> str:
        """The API key that a login to a Console account has left, if any."""
        return first_text(_read(Path(self._moved_to or self.home, ".claude.json")), "primaryApiKey")


def _read(path: Path) -> Json:
    try:
        return parse_object(path.read_bytes())
    except OSError:
        return {}
