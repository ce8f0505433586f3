"""A stored message, as the chat API's history shows it."""

from collections import defaultdict
from dataclasses import replace
from typing import Any, Literal, NotRequired

from typing_extensions import TypedDict

from ...adapters import Reasoning, Text, ToolCall, ToolResult, Usage
from ...adapters.events import Cause
from ...adapters.history import Role
from ...engine.history import StoredMessage
from ...engine.journal.stored_events import unfinished
from ...web.responses import iso
from . import files

Finish = Literal["stop", "length", "cancelled", "error"]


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
    finish: NotRequired[Finish]
    error: NotRequired[str | None]
    #: It answers a prompt of the app's own, so it cannot be regenerated.
    unprompted: NotRequired[Literal[True]]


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
    cause: NotRequired[Cause]
    #: The user's answer, if the call asked them a question.
    answer: NotRequired[str]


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
    usage = message.usage
    data: MessageData = {
        "role": "assistant",
        "model_id": usage.model,
        "provider_id": message.agent,
        "cost": usage.cost,
        "tokens": _tokens(usage),
        "finish": _finish(message),
        "error": message.error,
    }
    return {**data, "unprompted": True} if message.unprompted else data


def _finish(answer: StoredMessage) -> Finish:
    if answer.error:
        return "error"
    if answer.outcome == "cancelled":
        return "cancelled"
    return "length" if answer.cut_short else "stop"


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
    results = _results(message)
    parts: list[TextPart | ToolPart | FilePart] = []
    for position, part in enumerate(message.parts):
        match part:
            case Text(text):
                parts.append({"type": "text", "text": text})
            case Reasoning(text):
                parts.append({"type": "reasoning", "text": text})
            case ToolCall(call_id, tool):
                state = _state(part, results.get(position))
                parts.append({"type": "tool", "tool": tool, "call_id": call_id, "state": state})
    parts += [{"type": "file", **files.show(attachment)} for attachment in message.attachments]
    return parts


def _results(message: StoredMessage) -> dict[int, ToolResult]:
    """Each result, by the position of its call, since some gateways use a call's id again within a turn."""
    results, open_calls = {}, defaultdict(list)
    for position, part in enumerate(message.parts):
        if isinstance(part, ToolCall):
            open_calls[part.call_id].append(position)
        elif isinstance(part, ToolResult) and open_calls[part.call_id]:
            results[open_calls[part.call_id].pop()] = part
    return results


def _state(call: ToolCall, result: ToolResult | None) -> ToolState:
    result = result or replace(unfinished(call), at=call.at)
    state: ToolState = {
        "status": "error" if result.failed else "completed",
        "input": call.arguments,
        "output": result.output,
        "title": call.title,
        "time_start": iso(call.at),
        "time_end": iso(result.at),
    }
    if result.failed:
        state["cause"] = result.cause
    if result.answer is not None:
        state["answer"] = result.answer
    return state
