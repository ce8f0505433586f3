"""How far a turn has come, as its journal tells it. Nothing else passes from one worker to the next."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ...adapters import Permission, Question, State, ToolCall, ToolResult
from ...adapters.events import Part
from ...adapters.resumption import Resumption
from ...store import Sql
from .. import history
from ..journal.stored_events import Cleared, Event, Paused, PermissionResolved, QuestionResolved, unfinished

#: Some gateways put a model's whole signature into a call's id. A client must be able to send the id back.
LONGEST_CALL_ID = 900
CUT_OFF = (
    "The server was interrupted before this call had a result. It may have run, in whole or in part, so find"
    " out what it did before making it again."
)

Request = Permission | Question


class Calls:
    """Where a turn's tool calls, approvals and questions stand, after the events that it has noted."""

    def __init__(self) -> None:
        self.count = 0
        #: The calls that have no result yet.
        self.open: dict[str, ToolCall] = {}
        #: The ids of those that were let run.
        self.cleared: set[str] = set()
        #: All that was put to the user, and what of that has no outcome yet.
        self.requests: dict[str, Request] = {}
        self.unresolved: dict[str, Request] = {}
        #: The call that each request was about, if the runtime showed one.
        self.subjects: dict[str, ToolCall] = {}
        #: The id of the last request about each open call, by the call's id.
        self.asked_about: dict[str, str] = {}
        #: The permissions that were granted, and that no call has used. Each lasts as long as its own call.
        self.unused: dict[str, Permission] = {}
        self._request_ids: set[str] = set()

    def note(self, event: Event) -> None:
        match event:
            case ToolCall(call_id):
                self.open[call_id] = event
                self.count += 1
            case ToolResult(call_id):
                self.open.pop(call_id, None)
                self.unused.pop(self.asked_about.pop(call_id, ""), None)
                self.cleared.discard(call_id)
            case Permission(request_id) | Question(request_id):
                self.requests[request_id] = self.unresolved[request_id] = event
                self._request_ids.add(request_id)
                stem = request_id.rpartition("#")[0]
                alike = (call_id for call_id in self.open if call_id[:LONGEST_CALL_ID] == stem)
                if about := request_id if request_id in self.open else next(alike, None):
                    self.unused.pop(self.asked_about.get(about, ""), None)
                    self.asked_about[about], self.subjects[request_id] = request_id, self.open[about]
            case PermissionResolved(request_id, approved):
                if isinstance(request := self.unresolved.pop(request_id, None), Permission) and approved:
                    self.unused[request_id] = request
            case QuestionResolved(request_id):
                self.unresolved.pop(request_id, None)
            case Cleared(call_id, request_id):
                self.cleared.add(call_id)
                self.unused.pop(request_id, None)

    def request_id(self, call_id: str) -> str:
        """A runtime may ask twice about one call, and a repeated answer must not settle the second."""
        if call_id in self._request_ids or len(call_id) > LONGEST_CALL_ID:
            call_id = f"{call_id[:LONGEST_CALL_ID]}#{len(self._request_ids) + 1}"
        self._request_ids.add(call_id)
        return call_id

    def call_of(self, request_id: str) -> ToolCall | None:
        """The call that the request is about, if it is still open."""
        call = self.subjects.get(request_id)
        return call if call and self.asked_about.get(call.call_id) == request_id else None

    def cut_off(self, holds_back: Callable[[ToolCall], bool]) -> Iterator[ToolResult]:
        """The results of the open calls that may have begun, for when the turn pauses."""
        for call_id, call in self.open.items():
            if call_id in self.cleared or not (call_id in self.asked_about or holds_back(call)):
                yield ToolResult(call_id, call.name, CUT_OFF, failed=True)

    def last_words(self) -> Iterator[Event]:
        """The events that leave nothing open when the turn ends."""
        for request in self.unresolved.values():
            if isinstance(request, Question):
                yield QuestionResolved(request.call_id)
            else:
                yield PermissionResolved(request.call_id, approved=False, cause="stopped")
        yield from map(unfinished, self.open.values())


@dataclass
class Progress:
    #: The journal's events, with each run of deltas joined.
    events: list[Event]
    #: The number of the last one, and the bytes of all.
    last: int
    size: int

    @classmethod
    def read(cls, sql: Sql, turn_id: int) -> "Progress":
        return cls(*history.events_so_far(sql, turn_id))

    @cached_property
    def calls(self) -> Calls:
        calls = Calls()
        for event in self.events:
            calls.note(event)
        return calls

    @cached_property
    def parts(self) -> list[Part]:
        """The answer as the history would hold it if the turn ended here."""
        return history.fold(self.events)

    @property
    def pauses(self) -> list[Paused]:
        return [event for event in self.events if isinstance(event, Paused)]

    @property
    def state(self) -> dict[str, Any] | None:
        """The adapter's last `State`. Only a turn that may pause has any in its journal."""
        return next((event.data for event in reversed(self.events) if isinstance(event, State)), None)

    def resumption(self) -> Resumption:
        calls, events = self.calls, self.events
        states = [index for index, event in enumerate(events) if isinstance(event, State)]
        return Resumption(
            parts=history.shown(events),
            unbegun=list(calls.open.values()),
            approved=[
                calls.subjects.get(request_id) or ToolCall(request_id, permission.tool, permission.arguments)
                for request_id, permission in calls.unused.items()
            ],
            known=len(history.shown(events[: states[-1]])) if states else None,
        )
