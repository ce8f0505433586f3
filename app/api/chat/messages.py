"""A stored message, as the chat API's history shows it."""

from typing import Any, Literal, NotRequired

from typing_extensions import TypedDict

from ...adapters import Reasoning, Text, ToolCall, ToolResult, Usage
from ...adapters.history import Role
from ...engine.history import StoredMessage
from ...web.responses import iso
from . import files


class Tokens(TypedDict):
    input: int
    output: int
    reasoning: int
    cache_read: int
    cache_write: int
    estimated: NotRequired[Literal[True]]


class MessageData(TypedDict):
    role: Role
    model_id: NotRequired[str | None]
    provider_id: NotRequired[str | None]
    cost: NotRequired[float]
    tokens: NotRequired[Tokens]
    finish: NotRequired[Literal["stop", "length", "cancelled", "error"]]
    error: NotRequired[str | None]


class TextPart(TypedDict):
    type: Literal["text", "reasoning"]
    text: str


class ToolState(TypedDict):
    status: Literal["completed", "error"]
    input: dict[str, Any]
    output: str
    title: str
    time_start: str
    time_end: str


class ToolPart(TypedDict):
    type: Literal["tool"]
    tool: str
    call_id: str
    state: ToolState


class FilePart(files.AttachedFile):
    type: Literal["file"]


class Part(TypedDict):
    id: str
    message_id: str
    session_id: str
    time_created: str
    data: TextPart | ToolPart | FilePart


class ChatMessage(TypedDict):
    id: str
    session_id: str
    time_created: str
    data: MessageData
    parts: list[Part]


def show(message: StoredMessage, session_id: str) -> ChatMessage:
    at = iso(message.created_at)
    parts: list[Part] = [
        {
            "id": f"{message.id}:{n}",
            "message_id": message.id,
            "session_id": session_id,
            "time_created": at,
            "data": data,
        }
        for n, data in enumerate(_parts(message))
    ]
    return {
        "id": message.id,
        "session_id": session_id,
        "time_created": at,
        "data": _data(message),
        "parts": parts,
    }


def _data(message: StoredMessage) -> MessageData:
    if message.role != "assistant":
        return {"role": message.role}
    usage, cancelled = message.usage, message.outcome == "cancelled"
    return {
        "role": "assistant",
        "model_id": usage.model,
        "provider_id": message.agent,
        "cost": usage.cost,
        "tokens": _tokens(usage),
        "finish": "error"
        if message.error
        else "cancelled"
        if cancelled
        else "length"
        if message.cut_short
        else "stop",
        "error": message.error,
    }


def _tokens(usage: Usage) -> Tokens:
    tokens: Tokens = {
        "input": usage.input,
        "output": usage.output,
        "reasoning": usage.reasoning,
        "cache_read": usage.cache_read,
        "cache_write": usage.cache_write,
    }
    if usage.estimated:
        tokens["estimated"] = True
    return tokens


def _parts(message: StoredMessage) -> list[TextPart | ToolPart | FilePart]:
    results = {part.call_id: part for part in message.parts if isinstance(part, ToolResult)}
    parts: list[TextPart | ToolPart | FilePart] = []
    for part in message.parts:
        match part:
            case Text(text):
                parts.append({"type": "text", "text": text})
            case Reasoning(text):
                parts.append({"type": "reasoning", "text": text})
            case ToolCall(call_id, tool):
                state = _state(part, results[call_id])
                parts.append({"type": "tool", "tool": tool, "call_id": call_id, "state": state})
    parts += [{"type": "file", **files.show(attachment)} for attachment in message.attachments]
    return parts


def _state(call: ToolCall, result: ToolResult) -> ToolState:
    return {
        "status": "error" if result.failed else "completed",
        "input": call.arguments,
        "output": result.output,
        "title": call.title,
        "time_start": iso(call.at),
        "time_end": iso(result.at),
    }
