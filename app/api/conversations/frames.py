"""The Conversations API's events, and its form of a message."""

import re
from typing import Any, Literal

from typing_extensions import TypedDict

from ...adapters import Permission, Text, ToolCall, ToolResult
from ...adapters.events import input_tokens
from ...adapters.history import Role
from ...engine.history import StoredMessage
from ...engine.journal.answers import reason
from ...engine.journal.stored_events import Ended, Event
from ...web.responses import frame, iso

ErrorCode = Literal["agent_error", "rate_limit", "cancelled", "interrupted", "not_found"]

#: Runtimes report a provider's rate limit only in the text of an error.
RATE_LIMIT = re.compile(r"\b429\b|rate.?limit", re.IGNORECASE)


class ConversationMessage(TypedDict):
    id: str
    conversation_id: str
    role: Role
    content: str
    created_at: str


def show(message: StoredMessage, conversation_id: str) -> ConversationMessage:
    return {
        "id": message.id,
        "conversation_id": conversation_id,
        "role": message.role,
        "content": message.summary,
        "created_at": iso(message.created_at),
    }


def error(code: ErrorCode, message: str) -> bytes:
    return frame(b"error", {"code": code, "message": message})


def render(event: Event) -> bytes | None:
    match event:
        case Text(text):
            return frame(b"token", {"content": text})
        case ToolCall(name=name, arguments=arguments):
            return frame(b"tool_use", {"tool": name, "input": arguments})
        case ToolResult(name=name, output=output, failed=failed):
            return frame(b"tool_result", {"tool": name, "output": {"success": not failed, "content": output}})
        case Permission(call_id, tool, arguments=arguments):
            return frame(b"approval_required", {"tool_id": call_id, "name": tool, "arguments": arguments})
        case Ended(outcome="completed", usage=usage):
            tokens = {
                "input_tokens": input_tokens(usage),
                "output_tokens": usage.output,
                "total_tokens": usage.tokens,
            }
            return frame(b"done", {"message_id": event.message_id, **tokens})
        case Ended(outcome="cancelled" | "interrupted" as outcome):
            return error(outcome, reason(event))
        case Ended():
            return error("rate_limit" if RATE_LIMIT.search(reason(event)) else "agent_error", reason(event))
        case _:
            return None


class ToolOutput(TypedDict):
    success: bool
    content: str


TURN_EVENTS: dict[str, Any] = {
    "token": {"content": str},
    "tool_use": {"tool": str, "input": dict[str, Any]},
    "tool_result": {"tool": str, "output": ToolOutput},
    "approval_required": {"tool_id": str, "name": str, "arguments": dict[str, Any]},
    "done": {"message_id": str, "input_tokens": int, "output_tokens": int, "total_tokens": int},
    "error": {"code": ErrorCode, "message": str},
}
SESSION_EVENTS = {"catchup_message": ConversationMessage, "message": ConversationMessage, **TURN_EVENTS}
