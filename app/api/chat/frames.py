"""The chat API's events."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NotRequired

import orjson
from typing_extensions import TypedDict

from ...adapters import File, Handoff, Permission, Question, Reasoning, Text, ToolCall, ToolResult, Usage
from ...adapters.events import Cause, Retrying
from ...engine.journal.stored_events import (
    Ended,
    Event,
    PermissionResolved,
    QuestionResolved,
    Reason,
    Resumed,
    SessionCreated,
    TextReset,
)
from ...web.responses import frame

HEARTBEAT = frame(b"heartbeat", {})
DESYNC = frame(b"desync", {})


def stream_error(message: str) -> bytes:
    return frame(b"error", {"error_message": message})


@dataclass(frozen=True)
class Frames:
    """Renders one turn. All viewers of a turn have equal instances, so they share the rendered frames."""

    session_id: str
    deltas_name_session: bool

    def __call__(self, event: Event) -> bytes:
        if isinstance(event, Text):
            return self._delta_opening + orjson.dumps(event.text) + b"}\n\n"
        match event:
            case Reasoning(text):
                return frame(b"reasoning-delta", {"text": text})
            case TextReset(text):
                return frame(b"text-reset", {"text": text})
            case SessionCreated():
                return frame(b"session-created", {"session_id": self.session_id})
            case ToolCall(call_id, tool, arguments, title):
                call = {"call_id": call_id, "tool": tool, "arguments": arguments, "title": title}
                return frame(b"tool-call", call)
            case ToolResult(call_id, tool, output, failed=False):
                return frame(b"tool-result", {"call_id": call_id, "tool": tool, "output": output})
            case ToolResult(call_id, tool, output, cause=cause):
                return frame(
                    b"tool-error", {"call_id": call_id, "tool": tool, "output": output, "cause": cause}
                )
            case Permission(call_id, tool, kind, patterns, arguments):
                asked = {"permission": kind, "patterns": patterns, "arguments": arguments}
                return frame(b"permission-request", {"call_id": call_id, "tool": tool, **asked})
            case PermissionResolved(call_id, approved, cause):
                why = {} if approved else {"cause": cause}
                return frame(b"permission-resolved", {"call_id": call_id, "approved": approved, **why})
            case Question(call_id, tool, questions):
                return frame(b"question", {"call_id": call_id, "tool": tool, "questions": questions})
            case QuestionResolved(call_id, answer):
                return frame(b"question-resolved", {"call_id": call_id, "answer": answer})
            case File(path):
                return frame(b"file", {"path": path})
            case Handoff(to):
                return frame(b"handoff", {"to": to})
            case Retrying(seconds):
                return frame(b"retrying", {"seconds": seconds})
            case Resumed(reason):
                return frame(b"resumed", {"reason": reason})
            case Ended(outcome="failed" | "interrupted"):
                return frame(b"agent-error", {"error_message": event.error})
            case Ended():
                return frame(b"done", self._done(event))
            case _:
                return b""

    @cached_property
    def _delta_opening(self) -> bytes:
        """The bytes of a delta frame before its text. Nearly every event is a delta, so this is cached."""
        fields = {"session_id": self.session_id} if self.deltas_name_session else {}
        return frame(b"text-delta", fields | {"text": ""}).removesuffix(b'""}\n\n')

    def _done(self, ended: Ended) -> "Done":
        cancelled = ended.outcome == "cancelled"
        return {
            "finish_reason": "cancelled" if cancelled else "length" if ended.cut_short else "stop",
            "session_id": self.session_id,
            "usage": show_usage(ended.usage),
        }


class TurnUsage(TypedDict):
    input_tokens: int
    output_tokens: int
    reasoning_tokens: int
    cache_read_input_tokens: int
    cache_creation_input_tokens: int
    cost: float
    estimated: NotRequired[Literal[True]]


def show_usage(usage: Usage) -> TurnUsage:
    shown: TurnUsage = {
        "input_tokens": usage.input,
        "output_tokens": usage.output,
        "reasoning_tokens": usage.reasoning,
        "cache_read_input_tokens": usage.cache_read,
        "cache_creation_input_tokens": usage.cache_write,
        "cost": usage.cost,
    }
    if usage.estimated:
        shown["estimated"] = True
    return shown


class Done(TypedDict):
    finish_reason: Literal["stop", "length", "cancelled"]
    session_id: str
    usage: TurnUsage


_CALL = {"call_id": str, "tool": str}

#: The fields of each event's data.
EVENTS: dict[str, Any] = {
    "session-created": {"session_id": str},
    "text-delta": {"text": str, "session_id": NotRequired[str]},
    "reasoning-delta": {"text": str},
    "text-reset": {"text": str},
    "tool-call": {**_CALL, "arguments": dict[str, Any], "title": str},
    "tool-result": {**_CALL, "output": str},
    "tool-error": {**_CALL, "output": str, "cause": Cause},
    "permission-request": {**_CALL, "permission": str, "patterns": list[str], "arguments": dict[str, Any]},
    "permission-resolved": {"call_id": str, "approved": bool, "cause": NotRequired[Cause]},
    "question": {**_CALL, "questions": list[dict[str, Any]]},
    "question-resolved": {"call_id": str, "answer": str | None},
    "file": {"path": str},
    "handoff": {"to": str},
    "retrying": {"seconds": float},
    "resumed": {"reason": Reason},
    "heartbeat": {},
    "desync": {},
    "done": Done,
    "agent-error": {"error_message": str},
    "error": {"error_message": str},
}
