"""Reads the JSON-lines transcripts of Claude Code, Codex and OpenClaw into messages."""

import re
from codecs import BOM_UTF8
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import orjson

from .. import Message, Reasoning, Text, ToolCall, ToolResult
from ..events import Part
from .json_values import content_text, parse

NO_RESULT = "The transcript holds no result for this call."

# Claude Code's marks on lines that neither the user nor the main agent said.
_NOT_SAID = ("isSidechain", "isMeta", "isCompactSummary", "isApiErrorMessage")
# What it files under the user without such a mark: a note of its own, and a command in markup.
_NOTE = re.compile(r"\[Request interrupted by user[a-z ]*\]\Z|<local-command-std(out|err)>")
_COMMAND = re.compile(
    r"(?:<command-message>[^<]*</command-message>\s*)?<command-name>([^<]*)</command-name>"
    r"(?:\s*<command-message>[^<]*</command-message>)?(?:\s*<command-args>(.*)</command-args>)?",
    re.DOTALL,
)


def read_messages(lines: Iterable[bytes]) -> list[tuple[int, Message]]:
    """Each message with its time in ms. All that answers one prompt becomes one message."""
    messages: list[tuple[int, Message]] = []
    at = 0
    for line in map(parse_object, lines):
        at = _milliseconds(line.get("timestamp")) or at
        for said in _messages_in(line, at):
            if said.role == "assistant" and messages and messages[-1][1].role == "assistant":
                messages[-1][1].parts += said.parts
            else:
                messages.append((at, said))
    settled = ((at, Message(message.role, list(_settled(message.parts)))) for at, message in messages)
    return [(at, message) for at, message in settled if message.parts]


def parse_object(data: bytes) -> dict[str, Any]:
    """The JSON object in `data`, in a form that can be stored; an empty one for anything else."""
    value = parse(data.removeprefix(BOM_UTF8)) or {}
    try:
        orjson.dumps(value)  # it reads deeper nesting than it writes
    except orjson.JSONEncodeError:
        return {}
    return value


def _messages_in(line: dict[str, Any], at: int) -> Iterator[Message]:
    match line:
        case {"type": "user" | "assistant" | "message", "message": message}:
            if not any(map(line.get, _NOT_SAID)):
                yield from _said(message, at)
        # Codex sends the model its own notes as the user's, so only its events show what was typed.
        case {"type": "event_msg", "payload": {"type": "user_message", "message": typed}} | {
            "type": "event_msg",
            "payload": {"type": "item_completed", "item": {"type": "UserMessage", "content": typed}},
        }:
            yield from _said({"role": "user", "content": typed}, at)
        case {"type": "response_item", "payload": item} if part := _codex_part(item, at):
            yield Message("assistant", [part])


def _codex_part(item: object, at: int) -> Part | None:
    match item:
        case {"role": "assistant", "content": content} if text := content_text(content):
            return Text(text)
        case {"type": "reasoning", "summary": summary} if text := content_text(summary):
            return Reasoning(text)
        case {"call_id": str(call_id), "name": str(name), "arguments": str(arguments)}:
            return ToolCall(call_id, name, parse_object(arguments.encode()), at=at)
        case {"call_id": str(call_id), "name": str(name), "input": str(text)}:
            return ToolCall(call_id, name, {"input": text}, at=at)
        case {"call_id": str(call_id), "output": output}:
            return ToolResult(call_id, "", content_text(output), at=at)
    return None


def _said(message: object, at: int) -> Iterator[Message]:
    match message:
        case {"role": "assistant", "content": content}:
            yield Message("assistant", list(_parts(content, at)))
        case {"role": "toolResult", "toolCallId": str(call_id), **result}:
            failed = bool(result.get("isError"))
            yield Message("assistant", [ToolResult(call_id, "", _text(result.get("content")), failed, at)])
        case {"role": "user", "content": content}:
            # Claude Code files tool results under the user.
            if results := [part for part in _parts(content, at) if isinstance(part, ToolResult)]:
                yield Message("assistant", [*results])
            if text := _as_typed(_text(content)):
                yield Message("user", [Text(text)])


def _as_typed(text: str) -> str:
    if command := _COMMAND.fullmatch(text):
        return " ".join(filter(None, command.groups()))
    return "" if _NOTE.match(text) else text


def _parts(content: object, at: int) -> Iterator[Part]:
    for block in content if isinstance(content, list) else [content]:
        match block:
            case str(text) | {"type": "text", "text": str(text)} if text:
                yield Text(text)
            case {"type": "thinking", "thinking": str(text)} if text:
                yield Reasoning(text)
            case {"type": "tool_use" | "toolCall", "id": str(call_id), "name": str(name), **call}:
                arguments = call.get("input", call.get("arguments"))
                yield ToolCall(call_id, name, arguments if isinstance(arguments, dict) else {}, at=at)
            case {"type": "tool_result", "tool_use_id": str(call_id), **result}:
                yield ToolResult(call_id, "", _text(result.get("content")), bool(result.get("is_error")), at)


def _text(content: object) -> str:
    return "\n".join(part.text for part in _parts(content, 0) if isinstance(part, Text))


def _settled(parts: list[Part]) -> Iterator[Part]:
    """`parts` as a turn stores them: a paragraph for each text, and exactly one result after each call."""
    results = {part.call_id: part for part in parts if isinstance(part, ToolResult)}
    seen = set()
    separator = ""
    for part in parts:
        if isinstance(part, Text):
            yield Text(separator + part.text)
            separator = "\n\n"
        elif isinstance(part, Reasoning):
            yield part
        elif isinstance(part, ToolCall) and part.call_id not in seen:
            seen.add(part.call_id)
            result = results.get(part.call_id) or ToolResult(part.call_id, "", NO_RESULT, True, part.at)
            result.name = part.name
            yield from (part, result)


def _milliseconds(timestamp: object) -> int | None:
    moment = None
    with suppress(ValueError, OverflowError, OSError):
        if isinstance(timestamp, str):
            moment = datetime.fromisoformat(timestamp).astimezone(UTC)
        elif isinstance(timestamp, int | float):
            moment = datetime.fromtimestamp(timestamp / 1000, UTC)
    return round(moment.timestamp() * 1000) if moment else None
