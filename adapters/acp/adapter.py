"""Runs turns on any agent that speaks the Agent Client Protocol, one process per session."""

import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pydantic import Field, field_validator

from ..contract import AgentError, Readiness
from ..events import Output, State
from ..process.adapter import ProcessAdapter, ProcessSettings
from ..process.driver import Driver, SessionLost
from ..process.jsonrpc import CLIENT_INFO, RpcDriver, RpcError
from ..process.permissions import edit_permission
from ..process.pipes import AgentProcess
from ..process.versions import require_version
from ..reading.json_values import Json, first_text
from ..recovery import failure
from ..shaping import Shape
from ..turn import Permission, Turn
from . import opencode
from .translate import AcpTranslator, Meter, Tool

PROTOCOL_VERSION = 1
LOGIN_REQUIRED = -32000


class AcpSettings(ProcessSettings):
    command: tuple[str, ...] = Field(min_length=1)
    #: The id of one of the agent's `authMethods`, for an agent that has to be told how to log in.
    auth_method: str | None = None
    #: Let opencode load the project's own config and plug-ins, which run without approval.
    project_hooks: bool = False

    @field_validator("command", mode="before")
    @classmethod
    def _split(cls, command: object) -> object:
        return shlex.split(command) if isinstance(command, str) else command


class Acp(ProcessAdapter):
    Settings = AcpSettings
    settings: AcpSettings

    cannot = frozenset({"handoffs", "questions", "skills"})
    how_to_install = "Install it, or correct the agent's `command`."

    @property
    def program(self) -> str:
        return self.settings.command[0]

    def own_variables(self) -> Sequence[str]:
        return ("OPENCODE_*",)

    def launch(self, turn: Turn, shape: Shape) -> object:
        # opencode reads its instructions again for each prompt, from the paths that it got at its start.
        return super().launch(turn, shape), self.settings.project_hooks or opencode.instructions(
            turn.workspace
        )

    def connect(self, turn: Turn, shape: Shape, state: Mapping[str, Any]) -> Driver:
        defaults = opencode.variables(turn.workspace, project_hooks=self.settings.project_hooks)
        process = self.spawn(self.settings.command[1:], turn, defaults)
        return AcpDriver(process, self.launch(turn, shape), self.settings.auth_method)


class AcpDriver(RpcDriver):
    def __init__(self, process: AgentProcess, launch: object, auth_method: str | None) -> None:
        super().__init__(process, launch)
        self._auth_method = auth_method
        #: The name of each way to log in that the agent offers, by its id.
        self._logins: dict[str, str] = {}
        self._meter = Meter()
        self._translator: AcpTranslator | None = None
        self._prompt_is_open = False

    def converse(self) -> Iterator[Output]:
        self._translator = None
        try:
            if self.session is None:
                self._open_session(self._initialize())
            yield from self._prompt()
        except RpcError as error:
            self._prompt_is_open = False
            raise self._explained(error) from error

    def states(self) -> Iterator[State]:
        """Give up the agent's session if the prompt never finished, since what the agent saved is unknown.

        The next turn then starts a new session from the stored history.
        """
        if self._prompt_is_open:
            yield State({})
        else:
            yield from super().states()

    def interrupt(self) -> bool:
        if self._translator:
            self.notify("session/cancel", {"sessionId": self.session})
        return self._translator is not None

    def readiness(self) -> Readiness:
        hello = self._initialize()
        agent = hello.get("agentInfo")
        # An agent shows that it needs a login only by refusing a session. opencode never does, and would
        # store the empty session.
        if self._logins and first_text(agent, "name") != opencode.NAME:
            try:
                self._open_session(hello)
            except RpcError as error:
                raise self._explained(error) from error
        return Readiness(True, version=first_text(agent, "version") or None)

    def serve(self, method: str, params: Json) -> Json | None:
        if method != "session/request_permission":
            return None
        call_id = first_text(params.get("toolCall"), "toolCallId")
        tool = self._translator.tools.get(call_id) if self._translator else None
        allowed = tool is not None and self._approve(tool)
        # Never "always": the agent would stop asking, whatever mode a later turn has.
        wanted = "allow_once" if allowed else "reject_once"
        options = params.get("options")
        for option in options if isinstance(options, list) and not self.turn.cancel.requested else []:
            if first_text(option, "kind") == wanted:
                return {"outcome": {"outcome": "selected", "optionId": option.get("optionId")}}
        return {"outcome": {"outcome": "cancelled"}}

    def _approve(self, tool: Tool) -> bool:
        """opencode asks twice about a call that leaves the workspace. The user is asked once."""
        permission = _permission(tool, self.turn)
        asked = {(permission.kind, pattern) for pattern in permission.patterns}
        if not asked <= tool.approved and not self.turn.approve(permission):
            return False
        tool.approved |= asked
        return True

    def _prompt(self) -> Iterator[Output]:
        texts = [self.prompt()]
        # Agents would read a leading "/" as one of their own commands.
        if re.match(r"[\s\ufeff]*/", texts[0]):
            texts.insert(0, "The user writes:\n")
        blocks = [{"type": "text", "text": text} for text in texts]
        request = self.request("session/prompt", {"sessionId": self.session, "prompt": blocks})
        translator = self._translator = AcpTranslator(self.answer, self._meter)
        self._prompt_is_open = True
        for method, params in self.exchange(request):
            match method, params:
                case "session/update", {"sessionId": self.session, "update": update}:
                    events = translator.update(update)
                case "session/request_permission", {"toolCall": dict(fields)}:
                    events = translator.tool(fields, asking=True)
                case None, result:
                    self._prompt_is_open = False
                    yield from translator.result(result, self.process.name)
                    self.position = self._meter.saved
                    return
                case _:
                    continue
            for event in events:
                self.position = self._meter.saved
                yield event

    def _initialize(self) -> Json:
        hello = {"protocolVersion": PROTOCOL_VERSION, "clientCapabilities": {}, "clientInfo": CLIENT_INFO}
        result = self.call("initialize", hello)
        if (version := result.get("protocolVersion")) != PROTOCOL_VERSION:
            raise AgentError(f"{self.process.name} speaks ACP version {version}, not {PROTOCOL_VERSION}.")
        if first_text(agent := result.get("agentInfo"), "name") == opencode.NAME:
            require_version(self.process.name, first_text(agent, "version"), opencode.LOWEST_VERSION)
        self._log_in(result.get("authMethods"))
        return result

    def _log_in(self, methods: object) -> None:
        for method in methods if isinstance(methods, list) else []:
            self._logins[first_text(method, "id")] = first_text(method, "name", "id")
        if self._auth_method is None:
            return
        if self._auth_method not in self._logins:
            raise self._login_error(f"{self.process.name} has no login method {self._auth_method!r}")
        try:
            self.call("authenticate", {"methodId": self._auth_method})
        except RpcError as error:
            raise self._login_error(error) from error

    def _explained(self, error: RpcError) -> AgentError:
        return self._login_error(error) if error.code == LOGIN_REQUIRED else failure(str(error))

    def _login_error(self, problem: object) -> AgentError:
        fix = "Log in to it as the server's user, or set its key in `env`"
        if methods := ", ".join(f"{method} ({name})" for method, name in self._logins.items()):
            fix += f" and set `auth_method` to one of: {methods}"
        return AgentError(f"{str(problem).rstrip('.')}. {fix}.")

    def _open_session(self, hello: Json) -> None:
        capabilities = hello.get("agentCapabilities")
        where = {"cwd": str(self.turn.workspace), "mcpServers": []}
        if self.state:
            result = self._resume(capabilities, {**where, "sessionId": self.state.get("session")})
            self.session, self._meter.cost = self.state.get("session"), self.state.get("cost")
        else:
            result = self.call("session/new", where)
            self.session = first_text(result, "sessionId")
        self._meter.read_model(result)

    def _resume(self, capabilities: object, params: Json) -> Json:
        match capabilities:
            case {"sessionCapabilities": {"resume": dict()}}:
                method = "session/resume"
            case {"loadSession": True}:
                method = "session/load"
            case _:
                raise SessionLost
        try:
            return self.call(method, params)
        except RpcError as error:  # the protocol has no error code for "unknown session"
            raise SessionLost from error


def _permission(tool: Tool, turn: Turn) -> Permission:
    title = first_text(tool.fields, "title") or tool.name
    match tool.fields.get("kind"):
        case "execute":
            command = first_text(tool.arguments, "command") or title
            return Permission(tool.call_id, tool.name, "command", [command], tool.arguments)
        case "edit" | "delete" | "move":
            return edit_permission(turn, tool.call_id, tool.name, tool.arguments, tool.paths)
        case "read" | "search" if tool.paths:
            return Permission(tool.call_id, tool.name, "read", tool.paths, tool.arguments)
        case _:
            return Permission(tool.call_id, tool.name, "other", [title], tool.arguments)
