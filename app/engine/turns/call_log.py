"""Writes a running turn's tool calls and requests to its journal, and keeps track of where they stand."""

import json
from collections.abc import Collection
from dataclasses import replace

from ...adapters import ToolCall, ToolResult
from ...concurrency import spawn
from ..journal.stored_events import Cleared, Event, plain
from ..journal.writer import Log
from .progress import Calls

REPLACED = "This call never began. The agent made another in its place."


def same(one: object, other: object) -> bool:
    """Whether two values are the same JSON. Unlike `==`, this tells `true` from 1."""
    return json.dumps(plain(one), sort_keys=True) == json.dumps(plain(other), sort_keys=True)


def _is_same_call(one: ToolCall, other: ToolCall) -> bool:
    return one.name == other.name and same(one.arguments, other.arguments)


class CallLog:
    """A call that never began before a pause stays open, and the runtime makes it again under a new id.

    That call is taken for the open one, so that the user sees one call with one result.
    """

    def __init__(self, log: Log, calls: Calls, *, continues: bool) -> None:
        self.calls = calls
        self._log = log
        self._continues = continues
        #: The open calls that the runtime has yet to make again.
        self._due = dict(calls.open)
        self._shown_ids: dict[str, str] = {}

    @property
    def under_way(self) -> bool:
        """Whether the runtime has made a call that has no result yet."""
        return bool(self.calls.open.keys() - self._due.keys())

    def any_cleared(self, call_ids: Collection[str]) -> bool:
        return any(self.shown_id(call_id) in self.calls.cleared for call_id in list(call_ids))

    def shown_id(self, call_id: str) -> str:
        """The id that clients know for the call that the runtime knows by `call_id`."""
        return self._shown_ids.get(call_id, call_id)

    def is_open(self, call_id: str) -> bool:
        return self.shown_id(call_id) in self.calls.open

    def append(self, event: Event) -> None:
        self._log.append(event)
        self.calls.note(event)

    def repeats(self, call_id: str, request_id: str) -> bool:
        """Whether an open call is the one that a request was about. A request may not show all arguments."""
        subject, call = self.calls.subjects.get(request_id), self.calls.open.get(self.shown_id(call_id))
        return subject is None or (call is not None and _is_same_call(subject, call))

    def add_call(self, call: ToolCall) -> bool:
        """False if it is taken for a call that was shown before the pause."""
        for earlier in sorted(self._due.values(), key=lambda earlier: earlier.call_id != call.call_id):
            if _is_same_call(earlier, call) and call.call_id not in self.calls.cleared:
                del self._due[earlier.call_id]
                self._shown_ids[call.call_id] = earlier.call_id
                return False
            if earlier.call_id == call.call_id:  # some gateways use an id again
                self.add_result(ToolResult(earlier.call_id, earlier.name, REPLACED, failed=True))
        self.append(call)
        spawn(self._log.sync)  # a runtime may begin a call without waiting for `clear`
        return True

    def add_result(self, result: ToolResult) -> None:
        call_id = self._shown_ids.pop(result.call_id, result.call_id)
        self._due.pop(call_id, None)
        self.append(replace(result, call_id=call_id))

    def clear(self, call_id: str, request_id: str = "") -> bool:
        """Store that a call is about to run, and which yes it uses. If this returns False, it must not run.

        So the next worker never takes the call for one that has not begun, and a worker that has lost the
        turn, whose write conflicts, begins nothing. A turn that does not continue needs only the call.
        """
        if self._continues:
            self.append(Cleared(call_id := self.shown_id(call_id), request_id))
            self._due.pop(call_id, None)
        elif not call_id:
            return True
        return self._log.sync()
