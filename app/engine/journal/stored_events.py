"""The events of a journal, and the form in which they are stored.

A text delta is a bare JSON string, since nearly every event is one. Any other is `[name, fields]`.
These names and fields are a storage format: add to them, with defaults, but never rename one.
"""

import json
import re
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

import orjson

from ...adapters import File, Handoff, Permission, Question, Reasoning, Text, ToolCall, ToolResult, Usage
from ...adapters.events import Cause, Memo, Retrying, State
from ...adapters.turn import DENIED
from ...store.turns import Outcome

#: Why a turn left its worker: the worker was lost, it shut down, or the user took long to answer.
Reason = Literal["crash", "deploy", "wait"]

UNFINISHED = "The turn ended before this tool finished."
#: A result that was stored under schema 0006 or earlier has only its text to tell its cause.
CAUSES: dict[str, Cause] = {DENIED: "refused", "The user refused.": "refused", UNFINISHED: "stopped"}


@dataclass(slots=True)
class SessionCreated:
    """This turn's prompt made the session."""


@dataclass(slots=True)
class TextReset:
    """The whole answer so far, after the runtime withdrew the end of it."""

    text: str


@dataclass(slots=True)
class PermissionResolved:
    call_id: str
    approved: bool
    #: It counts only if the call was not approved.
    cause: Cause = "refused"


@dataclass(slots=True)
class QuestionResolved:
    call_id: str
    answer: str | None = None


@dataclass(slots=True)
class Withheld:
    """Stands in for an event that a viewer may not see, so that the others keep their numbers."""


@dataclass(slots=True)
class Cleared:
    """A call may have begun from here on. `request_id` names the yes that it used, if it needed one."""

    call_id: str
    request_id: str = ""


@dataclass(slots=True)
class Paused:
    reason: Reason


@dataclass(slots=True)
class Resumed:
    reason: Reason


@dataclass(slots=True)
class Ended:
    """The last event of every turn. `error` is set if it failed or was interrupted."""

    outcome: Outcome
    error: str | None = None
    usage: Usage = field(default_factory=Usage)
    #: The model reached its length limit.
    cut_short: bool = False
    #: The agent regards the conversation as over.
    ends_session: bool = False
    #: The id of the answer's message. None if the turn never began.
    message_id: str | None = None
    #: The turn failed because the prompt does not fit into the model's context.
    overflowed: bool = False
    #: The model refused to answer.
    declined: bool = False


#: What only the server and the runtimes read. No client is sent these.
Private = Memo | State | Cleared | Paused
Event = (
    Text
    | Reasoning
    | ToolCall
    | ToolResult
    | Private
    | File
    | Handoff
    | Retrying
    | TextReset
    | Permission
    | PermissionResolved
    | Question
    | QuestionResolved
    | SessionCreated
    | Resumed
    | Withheld
    | Ended
)

CLASSES: dict[str, Any] = {
    "reasoning": Reasoning,
    "tool_call": ToolCall,
    "tool_result": ToolResult,
    "memo": Memo,
    "file": File,
    "handoff": Handoff,
    "retrying": Retrying,
    "text_reset": TextReset,
    "permission": Permission,
    "permission_resolved": PermissionResolved,
    "question": Question,
    "question_resolved": QuestionResolved,
    "session_created": SessionCreated,
    "state": State,
    "cleared": Cleared,
    "paused": Paused,
    "resumed": Resumed,
    "ended": Ended,
}
NAMES = {event_class: name for name, event_class in CLASSES.items()}

SURROGATE = re.compile("[\ud800-\udfff]")


def unfinished(call: ToolCall) -> ToolResult:
    """The result of a call that was still open when its turn ended."""
    return ToolResult(call.call_id, call.name, UNFINISHED, failed=True, cause="stopped")


def pack(event: Event) -> Any:
    return event.text if type(event) is Text else [NAMES[type(event)], event]


def unpack(packed: list[Any]) -> list[Event]:
    return [Text(item) if type(item) is str else _unpack_named(*item) for item in packed]


def _unpack_named(name: str, fields: dict[str, Any]) -> Any:
    if name == "ended":
        fields["usage"] = Usage(**fields["usage"])
    elif name == "tool_result" and "cause" not in fields:
        fields["cause"] = CAUSES.get(fields["output"], "failed")
    return CLASSES[name](**fields)


def encode(event: Event) -> bytes:
    return orjson.dumps(event.text if type(event) is Text else pack(event))


def decode(array: bytes) -> list[Event]:
    return unpack(orjson.loads(array))


def mended(event: Event) -> Event:
    """A storable copy of an event that holds half a surrogate pair or an object that is not JSON."""
    packed = event.text if isinstance(event, Text) else [NAMES[type(event)], asdict(event)]
    return unpack([plain(packed)])[0]


def plain(value: Any) -> Any:
    """`value` converted to strict JSON types, with U+FFFD for any surrogate."""
    return orjson.loads(SURROGATE.sub("\ufffd", json.dumps(value, ensure_ascii=False, default=str)))
