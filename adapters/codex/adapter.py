"""Runs turns on Codex, one `codex app-server` process per session."""

import os
import time
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..attachments import Attachment
from ..contract import AgentError, Readiness
from ..process.adapter import CHECK_SECONDS, Invocation, ProcessAdapter
from ..process.driver import TICK_SECONDS, Stopped
from ..process.erasure import OwnHome
from ..process.sandbox.provider import ModelAccess
from ..reading.json_values import Json, first_text, parse, table
from ..shaping import Shape
from ..turn import Turn
from .account import Account
from .app_server import Start
from .conventions import CodexConventions
from .driver import CodexDriver
from .erasure import erase
from .home import Home, in_toml
from .options import CodexSettings, project_trust, sandbox
from .relayed import relayed_provider
from .restraint import catalog_arguments, catalog_without_tools


class Codex(ProcessAdapter[CodexDriver]):
    Settings = CodexSettings
    settings: CodexSettings

    cannot = frozenset({"questions"})
    conventions = CodexConventions()
    rewinds = True
    title = "Codex"
    how_to_install = "Install it (`npm install -g @openai/codex`), or set `cli_path` or CODEX_CLI_PATH."

    #: The program's own catalog without its tools, and what identifies the file that it came from.
    _bundled: tuple[object, bytes] = None, b""

    @property
    def program(self) -> str:
        return self.settings.cli_path

    def takes(self, attachment: Attachment) -> bool:
        return attachment.kind == "image" and super().takes(attachment)

    def own_variables(self) -> Sequence[str]:
        return "CODEX_*", "OPENAI_BASE_URL", *self._key_variable()

    def environment_in(self, home: Path) -> dict[str, str]:
        return Home(home, self._account()).environment(super().environment_in(home))

    def model_access(self) -> ModelAccess:
        return ModelAccess([relayed_provider(self._account())], harmless=["CODEX_HOME"])

    def installed_files(self) -> Sequence[Path]:
        """The standalone package has helper programs beside its `bin`."""
        package = Path(self.locate()).resolve().parent.parent
        catalog = self._account().path("model_catalog_json")
        return [*([package] if (package / "codex-package.json").exists() else []), *filter(None, [catalog])]

    def launch(self, turn: Turn, shape: Shape) -> object:
        return super().launch(turn, shape), sandbox(turn, shape)

    def connect(self, turn: Turn, shape: Shape, state: Mapping[str, Any]) -> CodexDriver:
        account = self._account()
        relayed = relayed_provider(account) if self.is_sandboxed else None
        home = Home(turn.home, account, relayed) if turn.home else None
        arguments = ["app-server"]
        if self.settings.project_hooks:  # so that the project's settings are known before a thread has them
            arguments += ["-c", f"projects={in_toml(project_trust(turn, trusted=True)['projects'])}"]
        with ExitStack() as hold:
            try:
                if home:
                    hold.enter_context(home.starting(turn.cancel))
                if not shape.builtin_tools:
                    arguments += catalog_arguments(self._catalog(turn, account), home or account)
            except OSError as error:
                raise AgentError(f"Codex could not be set up: {error}") from error
            process = self.spawn(turn, shape, Invocation(arguments, home.defaults if home else {}))
            start = Start(hold.pop_all(), account.api_key if home and not self.is_sandboxed else "")
        return CodexDriver(process, self.launch(turn, shape), self.settings, start)

    def erase_in(self, home: OwnHome | None, sessions: Collection[str]) -> None:
        erase(self, self._account(), home, sessions)

    def check(self) -> Readiness:
        readiness, environment = super().check(), self.environment()
        for name in self._key_variable():
            if readiness.ready and not environment.get(name):
                return Readiness(
                    False, f"Set {name}, the key that Codex's config.toml names.", readiness.version
                )
        return readiness

    def provider_variables(self) -> Sequence[str]:
        return [str(name) for name in table(self._account().provider, "env_http_headers").values()]

    def _key_variable(self) -> list[str]:
        """The variable that holds the model provider's key, if Codex's config names one."""
        return [name] if (name := first_text(self._account().provider, "env_key")) else []

    def _account(self) -> Account:
        return Account({**os.environ, **self.settings.env})

    def _catalog(self, turn: Turn, account: Account) -> bytes:
        """The catalog of models that Codex would use, without their tools."""
        if path := account.path("model_catalog_json"):
            return catalog_without_tools(parse(path.read_bytes()))
        status = Path(self.locate()).stat()
        if (program := (status.st_ino, status.st_ctime_ns)) != self._bundled[0]:
            self._bundled = program, catalog_without_tools(self._print_catalog(turn))
        return self._bundled[1]

    def _print_catalog(self, turn: Turn) -> Json | None:
        # It is one line of nearly 1 MB, which the operator's `max_line_bytes` may not allow.
        roomy = replace(turn, max_line_bytes=Turn.max_line_bytes)
        deadline = time.monotonic() + CHECK_SECONDS
        printing = Invocation(["debug", "models", "--bundled"])
        with closing(self.spawn(roomy, Shape(builtin_tools=False), printing)) as process:
            while (catalog := process.receive(TICK_SECONDS)) is None and time.monotonic() < deadline:
                if turn.cancel.requested:
                    raise Stopped
        return catalog
