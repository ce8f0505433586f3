"""Runs turns on any agent that speaks the Agent Client Protocol, one process per session."""

import shlex
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from pydantic import Field, field_validator

from ..attachments import Attachment
from ..contract import AgentError
from ..process.adapter import Invocation, ProcessAdapter, ProcessSettings
from ..process.erasure import ERASE_SECONDS, OwnHome
from ..process.interpreter import own_python, system_python
from ..process.sandbox.provider import ModelAccess
from ..reading.json_values import Json
from ..shaping import Shape
from ..turn import Turn
from . import opencode, opencode_erasure, opencode_home, opencode_project, opencode_relayed, relayed
from .driver import AcpDriver
from .function_server import FunctionServer
from .opencode_account import Account
from .opencode_plugin import Plugin
from .session import Setup


class AcpSettings(ProcessSettings):
    command: tuple[str, ...] = Field(min_length=1)
    #: The id of one of the agent's `authMethods`, for an agent that has to be told how to log in.
    auth_method: str | None = None
    #: Whether the agent has been set up to ask before every command and edit. opencode is made to.
    asks_permission: bool = False

    @field_validator("command", mode="before")
    @classmethod
    def _split(cls, command: object) -> object:
        return shlex.split(command) if isinstance(command, str) else command


class Acp(ProcessAdapter[AcpDriver]):
    Settings = AcpSettings
    settings: AcpSettings

    cannot = frozenset({"handoffs", "questions", "skills"})
    how_to_install = "Install it, or correct the agent's `command`."

    def __init__(self, settings: AcpSettings | None = None) -> None:
        super().__init__(settings)
        self._is_opencode = Path(self.program).name in opencode.PROGRAMS
        if self._is_opencode:
            opencode.check_names(self.toolbox)
        elif not self.settings.builtin_tools:
            raise ValueError(
                f"{self.title} cannot be held to builtin_tools = false. Among ACP agents only opencode can,"
                " with a `command` whose program is named opencode"
            )
        elif not self.settings.asks_permission:
            self.modes = ("autonomous",)
            self.unchosen_mode = None if self.settings.execution_mode else "auto_edit"
            if {self.settings.execution_mode, self.settings.max_execution_mode} - {None, *self.modes}:
                raise ValueError(
                    f"the only execution mode is autonomous, unless {self.title} asks before every"
                    " command and edit. Configure it to do so, and then set asks_permission = true"
                )

    @property
    def program(self) -> str:
        return self.settings.command[0]

    @property
    def can_drop_tools(self) -> bool:
        return self._is_opencode

    def takes(self, attachment: Attachment) -> bool:
        """No capability says whether a PDF would reach the model, and only opencode's are known to."""
        return (attachment.kind == "image" or self._is_opencode) and super().takes(attachment)

    def for_customers(self) -> Self:
        if self._is_opencode:
            try:
                opencode_home.config(self._account())
            except AgentError as error:
                raise ValueError(str(error)) from None
        return super().for_customers()

    def own_variables(self) -> Sequence[str]:
        return ("OPENCODE_*",)

    def environment_in(self, home: Path) -> dict[str, str]:
        variables = opencode_home.without_the_accounts(super().environment_in(home.resolve()))
        if self._is_opencode and not self.is_sandboxed:
            variables |= opencode_home.variables(self._account())
        switch = "OPENCODE_DISABLE_PROJECT_CONFIG"
        if self.is_sandboxed and self.settings.project_hooks and switch not in self.environment():
            del variables[switch]
        return variables

    def model_access(self) -> ModelAccess:
        if self._is_opencode:
            return opencode_relayed.Providers(self._account()).access
        return relayed.by_variables(self.title, self.environment())

    def installed_files(self) -> Sequence[Path]:
        return [opencode_relayed.catalogue(self._account())] if self._is_opencode else []

    def launch(self, turn: Turn, shape: Shape) -> tuple[object, bool, list[str] | None]:
        # opencode reads its instructions again for each prompt, from the paths that it got at its start.
        return super().launch(turn, shape), _must_ask(turn, shape), self._instructions(turn, shape)

    def connect(self, turn: Turn, shape: Shape, state: Mapping[str, Any]) -> AcpDriver:
        setup = Setup(self.settings.auth_method, self.settings.env.get("PATH"))
        try:
            *_, instructions = launch = self.launch(turn, shape)
            forced = self._prepare(setup, turn, shape, instructions)
            defaults, arguments = opencode.default_variables(), self.settings.command[1:]
            process = self.spawn(
                turn, shape, Invocation(arguments, defaults, forced, setup.folder, setup.made)
            )
        except BaseException as error:
            setup.close()
            if isinstance(error, OSError):
                raise AgentError(f"{self.title} could not be set up: {error}") from error
            raise
        return AcpDriver(process, launch, setup)

    def erase_in(self, home: OwnHome | None, sessions: Collection[str]) -> None:
        if not sessions:
            return
        if self._is_opencode:
            account = Account({"HOME": str(home.path)}) if home else self._account()
            database = account.variables.get("OPENCODE_DB")
            self.run_eraser(home, opencode_erasure.erase, str(account.data), database, [*sessions])
            return
        remains = f"{self.title} may still have its own copy of the sessions {', '.join(sorted(sessions))}."
        try:
            with self.errand(ERASE_SECONDS, Shape(builtin_tools=True), home=home) as driver:
                driver.delete_sessions(sessions)
        except AgentError as error:
            raise AgentError(f"{remains} {error}") from error

    def _account(self) -> Account:
        return Account(self.environment())

    def _instructions(self, turn: Turn, shape: Shape) -> list[str] | None:
        """The project's instruction files, or None if opencode is to load the project's config itself."""
        if turn.home and not shape.builtin_tools:  # opencode would tell the model each file's path
            return []
        if not self.settings.project_hooks or (turn.home and not self.is_sandboxed):
            return opencode_project.instructions(turn.workspace, inherited=not turn.home)
        if self._is_opencode and not self.is_sandboxed:  # in a sandbox, a link leads to nothing private
            opencode_project.refuse_linked_instructions(turn.workspace)
        return None

    def _prepare(
        self, setup: Setup, turn: Turn, shape: Shape, instructions: list[str] | None
    ) -> dict[str, str]:
        """Fill in `setup`, and return the variables that the operator's own must not override."""
        if shape.toolbox:
            python = system_python() if self.is_sandboxed else own_python()
            setup.functions = FunctionServer(shape.toolbox, turn.max_line_bytes, python)
            setup.resources.callback(setup.functions.close)
            setup.made.append(setup.functions.folder)
        setup.needs_opencode = self._is_opencode and bool(
            turn.home or shape.system_prompt or not shape.builtin_tools
        )
        # A command of another name may still start opencode, so every agent is given opencode's config.
        account = None if turn.home else self._account()
        base = self._enter_home(setup, turn, shape, turn.home) if turn.home else self._inline_config(turn)
        if self._is_opencode and instructions is not None and not setup.folder:
            opencode_project.refuse_plug_ins(turn.workspace, account)
        files = Path(setup.resources.enter_context(self.scratch_folder(turn, turn.home)))
        setup.made.append(files)
        project = turn.workspace if instructions is None else None
        offline = self._is_opencode and not opencode_project.may_need_packages(project, account)
        setup.plugin = Plugin(
            files, shape, asks=_must_ask(turn, shape), has_home=not account, offline=offline
        )
        config = opencode.Config(shape, base, setup.plugin.uri, turn.max_tool_result_bytes)
        if instructions is not None:
            config.replace_project(instructions)
        if not shape.builtin_tools:
            setup.mode = config.restrain(files, turn.home)
        elif shape.toolbox or shape.mcp_servers:
            config.gate_mcp_tools(account.default_agent() if account else None)
        if setup.needs_opencode and shape.builtin_tools and shape.system_prompt:
            config.add_prompt(files)
        return config.variables() | setup.plugin.variables

    def _inline_config(self, turn: Turn) -> Json:
        opencode_project.refuse_pure_with_plug_ins(account := self._account())
        return account.inline_config(turn.workspace)

    def _enter_home(self, setup: Setup, turn: Turn, shape: Shape, home: Path) -> Json:
        """Set a user's own home up, and return what opencode gets there of the account's config."""
        if not self._is_opencode:
            home.mkdir(mode=0o700, parents=True, exist_ok=True)
            return {}
        account = self._account()
        base = (
            opencode_relayed.Providers(account).config if self.is_sandboxed else opencode_home.config(account)
        )
        setup.starting.enter_context(opencode_home.starting(home, turn.cancel, sandboxed=self.is_sandboxed))
        if not shape.builtin_tools:
            setup.folder = opencode_home.neutral_folder(home)
        elif not self.is_sandboxed:  # a sandbox shows nothing above the workspace
            opencode_home.fence_in(turn.workspace, setup.path)
        return base


def _must_ask(turn: Turn, shape: Shape) -> bool:
    return shape.builtin_tools and turn.mode != "autonomous"
