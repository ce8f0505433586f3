"""Runs turns on Codex, one `codex app-server` process per session."""

import os
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..contract import Readiness
from ..process.adapter import ProcessAdapter
from ..process.driver import Driver
from ..reading.json_values import Json, first_text
from ..shaping import Shape
from ..turn import Turn
from .conventions import CodexConventions
from .driver import SANDBOXES, CodexDriver, CodexSettings


class Codex(ProcessAdapter):
    Settings = CodexSettings
    settings: CodexSettings

    cannot = frozenset({"questions"})
    conventions = CodexConventions()
    rewinds = True
    title = "Codex"
    how_to_install = "Install it (`npm install -g @openai/codex`), or set CODEX_CLI_PATH."

    @property
    def program(self) -> str:
        return self.settings.cli_path

    def own_variables(self) -> Sequence[str]:
        return "CODEX_*", "OPENAI_BASE_URL", *self._key_variable()

    def launch(self, turn: Turn, shape: Shape) -> object:
        return super().launch(turn, shape), SANDBOXES[turn.mode]

    def connect(self, turn: Turn, shape: Shape, state: Mapping[str, Any]) -> Driver:
        return CodexDriver(self.spawn(["app-server"], turn, {}), self.launch(turn, shape), self.settings)

    def check(self) -> Readiness:
        readiness, environment = super().check(), self.environment()
        for name in self._key_variable():
            if readiness.ready and not environment.get(name):
                return Readiness(
                    False, f"Set {name}, the key that Codex's config.toml names.", readiness.version
                )
        return readiness

    def provider_variables(self) -> Sequence[str]:
        headers = self._provider().get("env_http_headers")
        return [str(name) for name in headers.values()] if isinstance(headers, dict) else []

    def _key_variable(self) -> list[str]:
        """The variable that holds the model provider's key, if Codex's config names one."""
        return [name] if (name := first_text(self._provider(), "env_key")) else []

    def _provider(self) -> Json:
        """The model provider's table in Codex's config."""
        environment = {**os.environ, **self.settings.env}
        home = environment.get("CODEX_HOME") or Path(environment.get("HOME", ""), ".codex")
        try:
            config = tomllib.loads(Path(home, "config.toml").read_text(encoding="utf-8"))
            return dict(config["model_providers"][config["model_provider"]])
        except (OSError, ValueError, LookupError, TypeError):  # Codex itself reports a bad config
            return {}
