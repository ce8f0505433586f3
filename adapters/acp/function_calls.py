"""Runs the calls that an agent makes to the function server, each at its place in the answer."""

import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..events import Output
from ..process.driver import TICK_SECONDS, Driver
from ..reading.numbers import from_doubles
from ..turn import Permission
from .function_server import TOO_LATE, Call, FunctionServer
from .translate import Tool

#: opencode announces a call on its output and makes it on the socket, in either order. Each of the two waits
#: this long for the other. A call whose arguments are not JSON is announced, but never made.
MEETING_SECONDS = 2.0


class FunctionCalls:
    def __init__(self, server: FunctionServer, driver: Driver, still_prompted: Callable[[], bool]) -> None:
        self._server = server
        self._driver = driver
        self._still_prompted = still_prompted

    def run_announced(self, tool: Tool) -> Iterator[Output]:
        """Run the call before anything that the agent has written since it announced it."""
        deadline = time.monotonic() + MEETING_SECONDS
        while tool.function and time.monotonic() < deadline and not self._driver.turn.cancel.requested:
            if call := self._server.wait_for(tool.function, tool.arguments, TICK_SECONDS):
                yield from self._run(call)
                return

    def run_due(self) -> Iterator[Output]:
        if self._server.notice() and not self._driver.turn.cancel.requested:
            yield from self._run(self._server.calls[0])

    def _run(self, call: Call) -> Iterator[Output]:
        if not self._is_wanted(call):
            self._server.answer(call, TOO_LATE)
            return
        call_id = f"call_{secrets.token_hex(12)}"
        with self._approving_only_while_wanted(call, call_id):
            result = yield from self._driver.call_function(call_id, call.name, from_doubles(call.arguments))
        # An answer would set the model going again before the cancel arrives.
        if not self._driver.turn.cancel.requested:
            self._server.answer(call, result)
        elif not result.failed:
            self._driver.has_lost_result = True

    def _is_wanted(self, call: Call) -> bool:
        prompted = self._still_prompted()
        self._server.exchange()
        return prompted and call in self._server.calls

    @contextmanager
    def _approving_only_while_wanted(self, call: Call, call_id: str) -> Iterator[None]:
        """Once the agent has given up on a call, its model believes that it failed, and may make it again."""
        turn = self._driver.turn
        approve, alive = turn.approve, turn.runtime_alive

        def approve_if_wanted(permission: Permission) -> bool:
            # A function may ask too, but from a thread of its own, which must keep off the process's pipes.
            if permission.call_id != call_id:
                return approve(permission)
            turn.runtime_alive = lambda: self._is_wanted(call)
            try:
                return approve(permission) and self._is_wanted(call)
            finally:
                turn.runtime_alive = alive

        turn.approve = approve_if_wanted
        try:
            yield
        finally:
            turn.approve = approve
