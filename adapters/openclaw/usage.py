"""Counts a turn's model calls from the session's history.

The gateway's stream gives their sum only after a good ending, and leaves a compaction out of it.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from ...concurrency import spawn
from ..contract import Refused
from ..events import Usage
from ..interruptible import Cancelled
from ..reading.json_values import Json, count_in, table
from ..turn import Cancel, Turn
from ..upstream.response import UpstreamError
from .gateway import Gateway

#: The gateway does not wait between two model calls, so a turn can pass its budget for this long.
POLL_SECONDS = 1
#: The last look at the history must fit into the time that a Stop may take.
LAST_LOOK_SECONDS = 1
PAGE_MESSAGES = 4


def position_of(message: Json) -> int:
    return count_in(message.get("__openclaw"), "seq")


class Meter:
    """One request's calls, which follow the session's message at position `after`, if that is known."""

    def __init__(self, gateway: Gateway, turn: Turn, key: str, after: int | None) -> None:
        #: The sum at the end of the stream, if one came.
        self.streamed: Usage | None = None
        self._gateway, self._turn, self._key = gateway, turn, key
        self._after, self._read_to = after, after or 0
        self._calls: dict[int, Usage] = {}
        #: The newest call, if it asked for a tool, so that another call follows it.
        self._tool_call: Usage | None = None
        #: Whether that next call has begun, since the newest message is a tool's result.
        self._is_calling = False

    @contextmanager
    def holding_to_budget(self) -> Iterator[None]:
        def watch() -> None:
            with suppress(Refused):
                while not ended.wait(POLL_SECONDS):
                    self._read(ended)
                    if self._tool_call and not (ended.requested or self._turn.cancel.requested):
                        self._turn.check_budget(self._sum().tokens)

        ended = Cancel()
        if self._turn.has_budget:
            spawn(watch)
        try:
            yield
        finally:
            ended.request()

    def usage(self) -> Iterator[Usage]:
        """All that the request has used, once it is over."""
        if self._after or not self.streamed:  # a new session has nothing to compact
            deadline = threading.Timer(LAST_LOOK_SECONDS, (cancel := Cancel()).request)
            deadline.start()
            self._read(cancel)
            deadline.cancel()
        usage = self._sum()
        if self.streamed:
            is_whole = self.streamed.tokens >= usage.tokens
            usage = self.streamed if is_whole else replace(usage, model=self.streamed.model)
        elif self._turn.cancel.requested and self._is_calling and self._tool_call:
            usage += Usage(input=self._tool_call.tokens, estimated=True)
        if usage != Usage():
            yield usage

    def _sum(self) -> Usage:
        return sum(self._calls.copy().values(), Usage())

    def _read(self, cancel: Cancel) -> None:
        if self._after is None:
            return
        messages: list[Json] = []
        with suppress(UpstreamError, Cancelled):
            for message in self._unread(cancel):
                messages.append(message)
                self._calls[position_of(message)] = _usage_of(message)
            if messages:
                self._read_to = position_of(messages[0])
                self._is_calling = messages[0].get("role") == "toolResult"
        if reply := next((message for message in messages if message.get("role") == "assistant"), None):
            self._tool_call = _usage_of(reply) if reply.get("stopReason") == "toolUse" else None

    def _unread(self, cancel: Cancel) -> Iterator[Json]:
        """The newest first."""
        before = None
        while page := self._gateway.last_messages(self._key, PAGE_MESSAGES, cancel, before):
            yield from (message for message in reversed(page) if position_of(message) > self._read_to)
            if (first := position_of(page[0])) <= self._read_to + 1 or first == before:
                return
            before = first


def _usage_of(message: Json) -> Usage:
    if (notes := table(message, "__openclaw")).get("kind") == "compaction":
        return Usage(input=count_in(notes, "tokensBefore"), estimated=True)
    usage = message.get("usage")
    return Usage(
        input=count_in(usage, "input"),
        output=count_in(usage, "output"),
        cache_read=count_in(usage, "cacheRead"),
        cache_write=count_in(usage, "cacheWrite"),
    )
