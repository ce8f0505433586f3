"""What the adapters that start a process share: its environment, its reuse and its end."""

import json
import os
import shutil
import sqlite3
import threading
from abc import abstractmethod
from collections.abc import Callable, Collection, Generator, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from copy import copy
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, ClassVar, Generic, Self, TypeVar

from ..attachments import Attachment
from ..contract import Adapter, AgentError, Readiness
from ..events import Output, ToolCall, utf8_size
from ..functions import Toolbox
from ..interruptible import Cancelled
from ..recovery import Earlier, Recovery
from ..shaping import McpSettings, Shape
from ..turn import Turn
from . import orphans
from .driver import Driver, SessionLost, Stopped
from .environment import INHERITED, matches
from .erasure import OwnHome, call_in
from .pipes import AgentProcess
from .sandbox import variables
from .sandbox.launch import Contents
from .sandbox.process import SandboxedProcess
from .sandbox.provider import ModelAccess
from .sandbox.settings import SandboxSettings

CHECK_SECONDS = 20

D = TypeVar("D", bound=Driver)


class ProcessSettings(McpSettings, SandboxSettings):
    #: Variables to set for the agent's process.
    env: dict[str, str] = {}  # noqa: RUF012 (pydantic copies it)
    #: More of the server's variables to pass on, by name or by a pattern such as `AWS_*`. This keeps keys out
    #: of the config file.
    pass_env: tuple[str, ...] = ()
    #: Load the runtime's settings in the project's folder, whose hooks and servers run without approval.
    project_hooks: bool = False


@dataclass
class Invocation:
    """How a runtime starts its program."""

    arguments: Sequence[str]
    #: The operator's own variables override the `defaults`, but not the `forced`.
    defaults: Mapping[str, str] = field(default_factory=dict)
    forced: Mapping[str, str] = field(default_factory=dict)
    #: Where it works, if not in the workspace.
    cwd: Path | None = None
    #: The scratch folders that it reads.
    folders: Sequence[Path] = ()

    def variables(self, operators: Mapping[str, str]) -> dict[str, str]:
        return {**self.defaults, **operators, **self.forced}


def foreign_tool(runtime: str, tool: object) -> AgentError:
    """What ends a turn, and its process, when a tool has escaped `builtin_tools = false`."""
    return AgentError(
        f"{runtime} used its own tool {tool} in spite of builtin_tools = false, so it was stopped."
        f" Install the version of {runtime} that Turnwire is tested with."
    )


class ProcessAdapter(Adapter, Generic[D]):
    spawns_process = True
    can_continue = True
    settings: ProcessSettings

    #: What to do when the program is not found.
    how_to_install: ClassVar[str]

    def __init__(self, settings: ProcessSettings | None = None) -> None:
        super().__init__(settings)
        self.toolbox = Toolbox(self.settings.tools)
        #: Whether each turn brings a `home` of its user's own.
        self._homes_apart = self.settings.sandbox

    @property
    @abstractmethod
    def program(self) -> str: ...

    @property
    def title(self) -> str:
        """The runtime's name in messages."""
        return Path(self.program).name

    @property
    def has_own_tools(self) -> bool:
        return self.settings.builtin_tools

    @property
    def can_drop_tools(self) -> bool:
        """Whether the program can be held to `builtin_tools = false`."""
        return True

    @property
    def is_sandboxed(self) -> bool:
        return self.settings.sandbox

    def takes(self, attachment: Attachment) -> bool:
        return attachment.kind in self.settings.model_inputs

    def holds_back(self, call: ToolCall) -> bool:
        """A runtime's own settings and hooks can let its own tools run unasked."""
        return call.name in self.toolbox

    def for_customers(self) -> Self:
        if self.is_sandboxed:
            return self
        if self.settings.project_hooks:
            raise ValueError(
                f"project_hooks cannot be on for customers, because {self.title} would also load the settings"
                " of the folders above their workspace"
            )
        adapter = copy(self)
        adapter._homes_apart = True
        if self.can_drop_tools and "builtin_tools" not in self.settings.model_fields_set:
            adapter.settings = self.settings.model_copy(update={"builtin_tools": False})
        return adapter

    @abstractmethod
    def connect(self, turn: Turn, shape: Shape, state: Mapping[str, Any]) -> D:
        """Start a process, with `spawn`, for the session in `state`."""

    @abstractmethod
    def model_access(self) -> ModelAccess:
        """How the runtime reaches its model from a sandbox. Raises `AgentError` if its login cannot."""

    @abstractmethod
    def erase_in(self, home: OwnHome | None, sessions: Collection[str]) -> None:
        """As `erase_sessions`, in a user's own home, or else in the server account's."""

    def erase_sessions(self, sessions: Collection[str]) -> None:
        self.erase_in(None, sessions)

    def run_eraser(self, home: OwnHome | None, function: Callable[..., Any], *arguments: object) -> Any:
        try:
            return call_in(home, self.settings, function, *arguments)
        except (OSError, sqlite3.Error) as error:
            raise AgentError(f"{self.title}'s sessions could not all be deleted: {error}") from error

    def installed_files(self) -> Sequence[Path]:
        """What a sandbox must show besides the program's installation."""
        return ()

    def own_variables(self) -> Sequence[str]:
        """Patterns for the names of the server's variables that are meant for this runtime."""
        return ()

    def provider_variables(self) -> Sequence[str]:
        """The names of other variables that the runtime's model provider reads, as it is configured now."""
        return ()

    def launch(self, turn: Turn, shape: Shape) -> object:
        """The options that are fixed at a process's start. Only a turn with equal options reuses it."""
        is_read_only = self.is_sandboxed and turn.mode == "plan"
        return turn.user, turn.home, turn.workspace, turn.model, shape, is_read_only

    def run(self, turn: Turn) -> Iterator[Output]:
        def attempt(state: Mapping[str, Any], earlier: Earlier) -> Generator[Output, None, None]:
            try:
                yield from self._drive(turn, shape, state, earlier)
            except SessionLost:
                yield from self._drive(turn, shape, {}, earlier)

        with suppress(Stopped, Cancelled):
            if turn.resumption:
                orphans.end_predecessors(turn)
            shape = self.settings.shape_for(turn, self.toolbox)
            turn.preamble = utf8_size(shape.system_prompt) + self.toolbox.size
            events = Recovery(turn, attempt).run()
            yield from turn.resumption.joined(events) if turn.resumption else events

    def _drive(
        self, turn: Turn, shape: Shape, state: Mapping[str, Any], earlier: Earlier
    ) -> Iterator[Output]:
        if turn.cancel.requested:
            raise Stopped
        driver = turn.warm = self._warm_driver(turn, shape, state) or self.connect(turn, shape, state)
        driver.begin(turn, shape, state, earlier)
        turn.runtime_alive = lambda: driver.process.alive
        keep = False
        try:
            # A worker that froze may have started the process after its successor had looked for any.
            if not turn.clear(""):
                raise Stopped
            yield from driver.process.during(turn, driver.converse())
        except (AgentError, Stopped):
            yield from driver.states()
            if not turn.cancel.requested:
                raise
        else:
            yield from driver.states()
            keep = not turn.cancel.requested
        finally:
            # No runtime's own interrupt ends every process that its tools started, but `close` does.
            if not keep:
                driver.close()
                turn.warm = None

    def _warm_driver(self, turn: Turn, shape: Shape, state: Mapping[str, Any]) -> Driver | None:
        warm = turn.warm
        if (
            isinstance(warm, Driver)
            and not turn.rewound
            and (warm.launch, warm.session) == (self.launch(turn, shape), state.get("session"))
            and warm.process.catch_up()
        ):
            return warm
        if warm is not None:
            warm.close()
            turn.warm = None
        return None

    def environment(self) -> dict[str, str]:
        """The variables of a process that runs in the server account's home."""
        allowed = (*INHERITED, *self.own_variables(), *self.settings.pass_env)
        inherited = {name: value for name, value in os.environ.items() if matches(name, allowed)}
        return inherited | self.settings.env

    def environment_in(self, home: Path) -> dict[str, str]:
        """The variables of a process that runs in a user's own home, which exists by now.

        Each runtime also takes out its own variables that lead to the server account's files, and carries
        over its model provider's settings and key.
        """
        shared = self.environment()
        own = {name: value for name, value in shared.items() if not fnmatchcase(name, "XDG_*")}
        return own | {"HOME": str(home)}

    def locate(self) -> str:
        """The program's absolute path. A relative path would be resolved inside the workspace."""
        program = os.path.expanduser(self.program)  # noqa: PTH111 (a Path would drop a leading "./")
        if (found := shutil.which(program, path=self.settings.env.get("PATH"))) is None:
            raise AgentError(f"{self.title} was not found at {self.program!r}. {self.how_to_install}")
        return str(Path(found).absolute())

    def spawn(self, turn: Turn, shape: Shape, how: Invocation) -> AgentProcess:
        """Start the program, in a sandbox if the agent has one."""
        command = [self.locate(), *how.arguments]
        if not turn.workspace.is_dir():
            raise AgentError(f"The workspace {turn.workspace} is not a folder.")
        if not turn.clear(""):
            raise Stopped
        tags = orphans.tags(turn)
        try:
            if turn.home:
                turn.home.mkdir(mode=0o700, parents=True, exist_ok=True)
            if self.is_sandboxed:
                contents = self._contents(command, turn, shape, how)
                return SandboxedProcess(self.title, self.settings, turn, contents, tags)
            environment = self.environment_in(turn.home) if turn.home else self.environment()
            return AgentProcess(
                self.title,
                command,
                cwd=how.cwd or turn.workspace,
                env=how.variables(environment) | tags,
                max_line_bytes=turn.max_line_bytes,
            )
        except OSError as error:
            raise AgentError(f"{self.title} did not start: {error}. {self.how_to_install}") from error

    def scratch_folder(self, turn: Turn, parent: Path | None) -> TemporaryDirectory[str]:
        """A folder for files that the process is to read. In a sandbox, it must not be able to move them."""
        prefix = "turnwire-"
        if self.is_sandboxed and turn.home:
            (parent := turn.home.parent).mkdir(mode=0o700, parents=True, exist_ok=True)
            prefix = ".turnwire-"  # no agent's name begins with a dot, so it is not taken for a home
        return TemporaryDirectory(prefix=prefix, dir=parent, ignore_cleanup_errors=True)

    def _contents(self, command: Sequence[str], turn: Turn, shape: Shape, how: Invocation) -> Contents:
        if turn.home is None:
            raise AgentError("A turn in a sandbox needs a `home` of its user's own.")
        access, named = self.model_access(), (*self.settings.env, *self.settings.pass_env)
        servers = shape.mcp_servers
        self.settings.check_reachable({name: each.url for name, each in servers.items() if each.url})
        return Contents(
            command=command,
            cwd=how.cwd or turn.workspace,
            variables=how.variables(variables.let_in(self.environment_in(turn.home), named, access)),
            providers=access.providers,
            home=turn.home,
            programs=[command, *([each.command, *each.args] for each in servers.values() if each.command)],
            installed=self.installed_files(),
            handed=how.folders,
        )

    def check(self) -> Readiness:
        passed = self.environment()
        missing = [name for name in self.provider_variables() if os.environ.get(name) and name not in passed]
        if missing and not self.is_sandboxed:  # the relay reads them, outside
            return Readiness(
                False,
                f"The server has variables that {self.title} needs for its model provider, but does not pass"
                f" them on. Set pass_env = {json.dumps([*self.settings.pass_env, *missing])} for this agent.",
            )
        shape = Shape(self.settings.builtin_tools)
        try:
            with self.errand(CHECK_SECONDS, shape, home_apart=self._homes_apart) as driver:
                return driver.readiness()
        except AgentError as error:
            return Readiness(False, str(error))

    @contextmanager
    def errand(
        self, seconds: int, shape: Shape, *, home_apart: bool = False, home: OwnHome | None = None
    ) -> Iterator[D]:
        """A process outside any project, for work that sends no prompt. It is cancelled if it hangs.

        In the server account's home, it has no sandbox: the sessions there were begun without one.
        """
        adapter = copy(self)
        sandboxed = home.sandboxed if home else self.is_sandboxed and home_apart
        adapter.settings = self.settings.model_copy(update={"sandbox": sandboxed})
        with TemporaryDirectory(prefix="turnwire-") as folder:
            (workspace := Path(folder, "workspace")).mkdir()
            turn = Turn(text="", workspace=workspace, home=Path(folder, "home") if home_apart else None)
            turn = home.turn(workspace) if home else turn
            timer = threading.Timer(seconds, turn.cancel.request)
            timer.start()
            try:
                with closing(adapter.connect(turn, shape, {})) as driver:
                    driver.begin(turn, shape, {}, list)
                    yield driver
            except Stopped:
                raise AgentError(f"{self.title} did not answer within {seconds} seconds.") from None
            finally:
                timer.cancel()
