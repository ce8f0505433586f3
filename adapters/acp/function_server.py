"""The MCP server through which one agent process calls the operator's functions.

It has no thread and runs no function. The process's own poll loop serves it, and the driver takes the calls.
"""

import os
import select
import shutil
import socket
import struct
import sys
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory, gettempdir

import orjson
import psutil

from ..functions import FunctionResult, Toolbox
from ..process import mcp
from ..reading.json_values import Json, parse
from ..shaping import McpServer

#: What the agent's process seems to say while a call is due.
CALL_IS_DUE = "turnwire/call_is_due"
SOCKET = "mcp"
PROGRESS_SECONDS = 10.0
MAX_CONNECTIONS = 8
MAX_WAITING_CALLS = 256
READ_BYTES = 2**18
#: A socket's whole path must fit in 104 bytes on macOS, and in 108 on Linux.
MAX_FOLDER_BYTES = 70
SOL_LOCAL, LOCAL_PEERPID = 0, 2  # macOS
TOO_LATE = FunctionResult("The turn is over, so the tool did not run.", failed=True)


@dataclass(eq=False)
class Connection:
    peer: socket.socket
    unread: bytearray = field(default_factory=bytearray)
    unsent: bytearray = field(default_factory=bytearray)

    def send(self, request: object, **outcome: Json) -> None:
        message = {"jsonrpc": "2.0", "id": request, **outcome}
        self.unsent += orjson.dumps(message, option=orjson.OPT_APPEND_NEWLINE)
        self.flush()

    def flush(self) -> None:
        if self.unsent:
            with suppress(OSError):  # the next read notices a closed connection
                del self.unsent[: self.peer.send(self.unsent)]


@dataclass(eq=False)
class Call:
    connection: Connection
    request: object
    name: str
    arguments: object
    arrived: float = field(default_factory=time.monotonic)


class FunctionServer:
    def __init__(self, toolbox: Toolbox, max_line_bytes: int, python: str) -> None:
        self._toolbox = toolbox
        self._max_line_bytes = max_line_bytes
        self._connections: list[Connection] = []
        self._accepts_calls = False
        self._delay = 0.0
        #: The agent's process. Only it and its descendants may connect.
        self.owner: int | None = None
        #: Whether the agent has asked for the tools.
        self.listed = False
        #: The calls that the agent still waits for, oldest first.
        self.calls: list[Call] = []

        parent = gettempdir() if len(os.fsencode(gettempdir())) <= MAX_FOLDER_BYTES else "/tmp"
        with ExitStack() as stack:
            folder = TemporaryDirectory(prefix="turnwire-", dir=parent, ignore_cleanup_errors=True)
            self.folder = Path(stack.enter_context(folder))
            self._listener = stack.enter_context(socket.socket(socket.AF_UNIX))
            self._listener.bind(str(self.folder / SOCKET))
            self._listener.listen(MAX_CONNECTIONS)
            self._listener.setblocking(False)
            #: How an agent starts this server.
            self.entry = _bridge_in(self.folder, python)
            self._resources = stack.pop_all()

    def begin_turn(self, delay: float = 0) -> None:
        """Accept calls from now on. Each is due `delay` seconds after it arrives."""
        self.exchange()
        self._accepts_calls, self._delay = True, delay

    def end_turn(self) -> None:
        self._accepts_calls = False
        for call in list(self.calls):
            self.answer(call, TOO_LATE)

    def answer(self, call: Call, result: FunctionResult) -> None:
        if call in self.calls:
            self.calls.remove(call)
            call.connection.send(call.request, result=mcp.call_result(result.output, failed=result.failed))

    def wait_for(self, name: str, arguments: object, seconds: float) -> Call | None:
        """This call, if it has arrived or does so within `seconds`."""
        poll = select.poll()
        for descriptor, events in self.watched().items():
            poll.register(descriptor, events)
        for wait in 0, seconds:
            if wait:
                poll.poll(wait * 1000)
            self.exchange()
            for call in self.calls:
                if (call.name, call.arguments) == (name, arguments):
                    return call
        return None

    def watched(self) -> dict[int, int]:
        events = {self._listener.fileno(): select.POLLIN}
        for connection in self._connections:
            events[connection.peer.fileno()] = select.POLLIN | (select.POLLOUT if connection.unsent else 0)
        events.pop(-1, None)  # a shutdown may close the sockets during a turn
        return events

    def exchange(self) -> None:
        self._accept()
        for connection in list(self._connections):
            connection.flush()
            self._read(connection)

    def notice(self) -> Json | None:
        due = self.calls and time.monotonic() >= self.calls[0].arrived + self._delay
        return {"method": CALL_IS_DUE} if due else None

    def close(self) -> None:
        for connection in list(self._connections):
            self._drop(connection)
        self._resources.close()

    def _accept(self) -> None:
        try:
            peer, _ = self._listener.accept()
        except OSError:
            return
        if len(self._connections) < MAX_CONNECTIONS and self._is_the_agents(peer):
            peer.setblocking(False)
            self._connections.append(Connection(peer))
        else:
            peer.close()

    def _is_the_agents(self, peer: socket.socket) -> bool:
        """The folder keeps other accounts out, but every user's agent runs under this one."""
        try:
            if sys.platform == "linux":
                pid, _, _ = struct.unpack("3i", peer.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
            else:
                pid = peer.getsockopt(SOL_LOCAL, LOCAL_PEERPID)
            return pid == self.owner or any(each.pid == self.owner for each in psutil.Process(pid).parents())
        except (OSError, psutil.Error):
            return False

    def _read(self, connection: Connection) -> None:
        try:
            data = connection.peer.recv(READ_BYTES)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        connection.unread += data
        if not data or len(connection.unread) > self._max_line_bytes:
            self._drop(connection)
        elif b"\n" in data:
            *lines, connection.unread = connection.unread.split(b"\n")
            for line in lines:
                self._serve(connection, parse(bytes(line)) or {})

    def _drop(self, connection: Connection) -> None:
        self._connections = [each for each in self._connections if each is not connection]
        self.calls = [call for call in self.calls if call.connection is not connection]
        connection.peer.close()

    def _serve(self, connection: Connection, message: Json) -> None:
        match message:
            case {"method": "notifications/cancelled", "params": {"requestId": request}}:
                self.calls = [c for c in self.calls if (c.connection, c.request) != (connection, request)]
            case {"method": "tools/call", "id": request, "params": {"name": str(name), **params}}:
                arguments = {} if params.get("arguments") is None else params["arguments"]
                self.calls.append(call := Call(connection, request, name, arguments))
                if not self._accepts_calls:
                    self.answer(call, TOO_LATE)
                elif len(self.calls) > MAX_WAITING_CALLS:
                    self.answer(call, FunctionResult("Too many calls are waiting.", failed=True))
            case {"method": method, "id": request}:
                self.listed |= method == "tools/list"
                connection.send(request, **mcp.answer(message, self._toolbox))


def _bridge_in(folder: Path, python: str) -> McpServer:
    """A copy beside the socket can be read wherever that can, as from a sandbox."""
    bridge = shutil.copyfile(Path(__file__).with_name("bridge.py"), folder / "bridge.py")
    # -I keeps the workspace and the agent's variables from adding to what Python imports.
    arguments = ["-I", "-S", str(bridge), str(folder / SOCKET), str(PROGRESS_SECONDS)]
    needed = {name: os.environ[name] for name in ["LD_LIBRARY_PATH"] if name in os.environ}
    return McpServer(command=python, args=arguments, env=needed)
