"""The connection to one `codex app-server` process: its greeting, its login and its end."""

import re
import threading
import time
from collections import deque
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import Any

from ..contract import AgentError, Readiness
from ..process.jsonrpc import CLIENT_INFO, RpcDriver, RpcError
from ..process.pipes import AgentProcess
from ..process.versions import require_version
from ..reading.json_values import Json, first_text, table
from ..recovery import Earlier
from ..shaping import Shape
from ..turn import Turn
from .translate import HOW_TO_LOG_IN

#: Earlier versions have no setting that stops the model from typing into a terminal.
LOWEST_VERSION = "0.154.0"
MAX_START_SECONDS = 600
HELLO = {"clientInfo": CLIENT_INFO, "capabilities": {"experimentalApi": True}}

HOW_TO_GIVE_A_KEY = (
    "Codex needs an API key to serve customers, because a ChatGPT login cannot be shared between their homes."
    " Set CODEX_API_KEY, or run `codex login --with-api-key` as the server's user with the login kept in a"
    " file."
)


@dataclass
class Start:
    """What a process in a customer's home needs until it is ready."""

    #: This is closed once the process has answered, or has been ended.
    hold: ExitStack = field(default_factory=ExitStack)
    api_key: str = field(default="", repr=False)


class AppServer(RpcDriver):
    def __init__(self, process: AgentProcess, launch: object, start: Start) -> None:
        super().__init__(process, launch)
        self._start = start
        self._starting = True
        self._held: deque[Json] = deque()

    def begin(self, turn: Turn, shape: Shape, state: Mapping[str, Any], earlier: Earlier) -> None:
        super().begin(turn, shape, state, earlier)
        self._held.clear()

    def readiness(self) -> Readiness:
        version = self.initialize()
        problem = self.log_in()
        return Readiness(not problem, problem, version)

    def initialize(self) -> str:
        """Greet the program, and return its version if it is recent enough."""
        result = self.call("initialize", HELLO)
        self._starting = False
        self._start.hold.close()
        self.notify("initialized", {})
        version = found[1] if (found := re.search(r"/(\d\S*)", first_text(result, "userAgent"))) else ""
        require_version(self.process.name, version, LOWEST_VERSION)
        return version

    def log_in(self) -> str:
        """Log in if that is needed and possible. Returns what the operator has to do otherwise."""
        status = self.call("account/read", {})
        if status.get("requiresOpenaiAuth") is not True or status.get("account"):
            return ""
        if not self._start.api_key:
            return HOW_TO_GIVE_A_KEY if self.turn.home else f"Codex is not logged in. {HOW_TO_LOG_IN}"
        self.call("account/login/start", {"type": "apiKey", "apiKey": self._start.api_key})
        return ""

    def call_aside(self, method: str, params: Json) -> Json:
        """Wait for a request's result during a turn, whose own messages are kept for afterwards."""
        request = self.request(method, params)
        while "method" in (message := super().receive()) or message.get("id") != request:
            self._held.append(message)
        if message.get("error") is not None:
            raise RpcError(self.process.name, message["error"])
        return table(message, "result")

    def receive(self) -> Json:
        return self._held.popleft() if self._held else super().receive()

    def close(self) -> None:
        """End the process, but not while it is building its index of threads.

        A starting Codex holds a lock for that. If it is killed, the lock stays and no other Codex can start.
        So a process that has the index open, and has no prompt yet, is ended only once it has answered.
        """
        if not self._starting or self.process.freeze_unless_using("state_*.sqlite"):
            self._end()
            return
        self._starting = False
        closer = threading.Thread(target=self._close_once_started, daemon=True)
        closer.start()
        closer.join(1)

    def _close_once_started(self) -> None:
        deadline = time.monotonic() + MAX_START_SECONDS
        with suppress(AgentError):
            self.request("initialize", HELLO)  # it may not have been greeted yet
            while self.process.receive(1) is None and time.monotonic() < deadline:
                pass
        self._end()

    def _end(self) -> None:
        with self._start.hold:
            self.process.close()
