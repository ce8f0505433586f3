"""A session's history in the form that a chat-completions request carries it."""

import re
from collections.abc import Iterator, Sequence
from itertools import dropwhile, takewhile
from typing import Any

import orjson

from ..events import Text, ToolCall, ToolResult
from ..history import Message

Item = dict[str, Any]


def window(history: Sequence[Message], limit: int) -> list[Item]:
    """The opening system messages and the last `limit` items, without results whose call was cut off."""
    items = [item for message in history for item in _items(message)]
    opening = list(takewhile(lambda item: item["role"] == "system", items))
    recent = items[max(len(items) - limit, len(opening)) :]
    return [*opening, *dropwhile(lambda item: item["role"] == "tool", recent)]


def calling(text: str, calls: Sequence[ToolCall]) -> Item:
    """The assistant's `text`, and the calls that it goes on to make."""
    return {"role": "assistant", "content": text or None, "tool_calls": [_call(call) for call in calls]}


def answering(call: ToolCall, output: str) -> Item:
    return {"role": "tool", "tool_call_id": _wire_id(call), "content": output}


def _items(message: Message) -> Iterator[Item]:
    """Servers want each result right after its call, however another runtime interleaved them."""
    outputs = {part.call_id: part.output for part in message.parts if isinstance(part, ToolResult)}
    text = ""
    for part in message.parts:
        if isinstance(part, Text):
            text += part.text
        elif isinstance(part, ToolCall):
            yield calling(text, [part])
            yield answering(part, outputs.get(part.call_id, ""))
            text = ""
    if text:
        yield {"role": message.role, "content": text}


# History also holds other runtimes' tool calls, whose names and ids may break the limits of OpenAI's API.
def _call(call: ToolCall) -> Item:
    name = re.sub(r"[^A-Za-z0-9_-]", "_", call.name)[:64] or "tool"
    function = {"name": name, "arguments": orjson.dumps(call.arguments).decode()}
    return {"id": _wire_id(call), "type": "function", "function": function}


def _wire_id(call: ToolCall) -> str:
    return call.call_id[-40:]
