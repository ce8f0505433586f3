"""All that is said to an ACP agent outside a prompt: the greeting, the login, and opening a session."""

import logging
import shutil
from collections.abc import Collection, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from ..contract import AgentError, Readiness
from ..process.driver import SessionLost
from ..process.jsonrpc import CLIENT_INFO, RpcDriver, RpcError
from ..process.pipes import AgentProcess
from ..process.versions import require_version
from ..reading.json_values import Json, first_text, table
from ..recovery import failure
from ..shaping import OWN_SERVER, McpServer
from . import opencode, opencode_plugin
from .function_server import FunctionServer
from .translate import Meter

log = logging.getLogger("turnwire")

PROTOCOL_VERSION = 1
LOGIN_REQUIRED = -32000
NOT_FOUND = -32002


@dataclass
class Setup:
    """What the adapter has prepared for one process."""

    auth_method: str | None = None
    #: The process's PATH, if it is not the server's.
    path: str | None = None
    #: Whether the process was shaped through opencode's config, which any other program would ignore.
    needs_opencode: bool = False
    #: Where the agent works, if not in the workspace.
    folder: Path | None = None
    #: The mode that the session must be put in.
    mode: str | None = None
    functions: FunctionServer | None = None
    plugin: opencode_plugin.Plugin | None = None
    #: The folders of the files that were made for it.
    made: list[Path] = field(default_factory=list)
    #: What is held until the agent first answers, and what is held for the life of the process.
    starting: ExitStack = field(default_factory=ExitStack)
    resources: ExitStack = field(default_factory=ExitStack)

    def close(self) -> None:
        with self.resources:
            self.starting.close()


class SessionDriver(RpcDriver):
    def __init__(self, process: AgentProcess, launch: object, setup: Setup) -> None:
        super().__init__(process, launch)
        self.setup = setup
        #: Whether the agent has introduced itself as opencode.
        self.is_opencode = False
        #: Its `promptCapabilities`.
        self.accepts: Json = {}
        #: The name of each way to log in that the agent offers, by its id.
        self._logins: dict[str, str] = {}
        self._meter = Meter()
        self._has_plugin = False
        if setup.functions:
            process.side_channel, setup.functions.owner = setup.functions, process.pid

    def close(self) -> None:
        try:
            super().close()
        finally:
            self.setup.close()

    def receive(self) -> Json:
        message = super().receive()
        if message.get("method") == opencode_plugin.READY:
            self._has_plugin = True
        return message

    def readiness(self) -> Readiness:
        hello = self._initialize()
        agent = hello.get("agentInfo")
        # An agent shows that it needs a login only by refusing a session. opencode never does, and would
        # store the empty session.
        if self._logins and not self.is_opencode:
            try:
                self._open_session(hello)
            except RpcError as error:
                raise self._explained(error) from error
        return Readiness(True, version=first_text(agent, "version") or None)

    def delete_sessions(self, sessions: Collection[str]) -> None:
        match self._initialize():
            case {"agentCapabilities": {"sessionCapabilities": {"delete": dict()}}}:
                pass
            case _:
                raise AgentError("It offers no way to delete a session.")
        errors = []
        for session in sessions:
            try:
                self.call("session/delete", {"sessionId": session})
            except RpcError as error:
                if error.code != NOT_FOUND:
                    errors.append(error)
        if errors:
            raise errors[0]

    def _initialize(self) -> Json:
        hello = {"protocolVersion": PROTOCOL_VERSION, "clientCapabilities": {}, "clientInfo": CLIENT_INFO}
        result = self.call("initialize", hello)
        self.setup.starting.close()
        if (version := result.get("protocolVersion")) != PROTOCOL_VERSION:
            raise AgentError(f"{self.process.name} speaks ACP version {version}, not {PROTOCOL_VERSION}.")
        if first_text(agent := result.get("agentInfo"), "name") == opencode.NAME:
            shaped = self.setup.needs_opencode or self.shape.toolbox or self.shape.mcp_servers
            lowest = opencode.LOWEST_VERSION_TO_SHAPE if shaped else opencode.LOWEST_VERSION
            require_version(self.process.name, first_text(agent, "version"), lowest)
            self.is_opencode = True
        elif self.setup.needs_opencode:
            raise AgentError(
                f"{self.process.name} did not introduce itself as {opencode.NAME}, so it may ignore the"
                " settings that shape and restrain it. Correct the agent's `command`."
            )
        self.accepts = table(table(result, "agentCapabilities"), "promptCapabilities")
        self._log_in(result.get("authMethods"))
        return result

    def _log_in(self, methods: object) -> None:
        for method in methods if isinstance(methods, list) else []:
            self._logins[first_text(method, "id")] = first_text(method, "name", "id")
        if self.setup.auth_method is None:
            return
        if self.setup.auth_method not in self._logins:
            raise self._login_error(f"{self.process.name} has no login method {self.setup.auth_method!r}")
        try:
            self.call("authenticate", {"methodId": self.setup.auth_method})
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
        where = {
            "cwd": str(self.setup.folder or self.turn.workspace),
            "mcpServers": self._servers(capabilities),
        }
        if self.state:
            # opencode goes back to the folder in which a session began.
            if self.state.get("outside_workspace", False) != bool(self.setup.folder):
                raise SessionLost
            result = self._resume(capabilities, {**where, "sessionId": self.state.get("session")})
            self.session, self._meter.cost = self.state.get("session"), self.state.get("cost")
        else:
            result = self.call("session/new", where)
            self.session = first_text(result, "sessionId")
        self._meter.read_model(result)
        if self.setup.mode:
            # A resumed session keeps the mode that it had, and the machine's managed config may pick another.
            self.call("session/set_mode", {"sessionId": self.session, "modeId": self.setup.mode})
        if self.is_opencode and not self._has_plugin:
            raise AgentError(
                f"{self.process.name} did not load Turnwire's plug-in, which holds it to the execution mode."
                " Remove any --pure from the agent's `command`. Otherwise its log may say why."
            )
        # opencode connects before it opens the session, and carries on without a server that failed.
        if self.is_opencode and self.setup.functions and not self.setup.functions.listed:
            raise AgentError(f"{self.process.name} could not reach the agent's `tools`. Its log may say why.")

    def _servers(self, capabilities: object) -> list[Json]:
        servers = dict(self.shape.mcp_servers)
        if self.setup.functions:
            servers[OWN_SERVER] = self.setup.functions.entry
        match capabilities:
            case {"mcpCapabilities": {"http": True}}:
                pass
            case _ if remote := [name for name, server in servers.items() if server.url]:
                raise AgentError(
                    f"{self.process.name} cannot use an MCP server at a URL. In `mcp_servers`, give"
                    f" {remote[0]} a `command` instead, or remove it."
                )
        return [entry for name, server in servers.items() if (entry := self._entry(name, server))]

    def _entry(self, name: str, server: McpServer) -> Json | None:
        if server.command is None:
            return {"type": "http", "name": name, "url": server.url, "headers": _pairs(server.headers)}
        # ACP asks for an absolute path, and the agent would look for a relative one in the workspace.
        if (program := shutil.which(server.command, path=server.env.get("PATH", self.setup.path))) is None:
            log.warning("The MCP server %s was not found at %r, so it is left out", name, server.command)
            return None
        command = [str(Path(program).absolute()), *server.args]
        if self.setup.folder and name != OWN_SERVER:  # ACP cannot give a server a folder of its own
            command = ["/bin/sh", "-c", 'cd "$0" && exec "$@"', str(self.turn.workspace), *command]
        return {"name": name, "command": command[0], "args": command[1:], "env": _pairs(server.env)}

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


def _pairs(values: Mapping[str, str]) -> list[Json]:
    return [{"name": name, "value": value} for name, value in values.items()]
