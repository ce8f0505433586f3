"""A session's stored messages, and how to pass them to a runtime that has not seen them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import orjson

from .events import Part, Text, ToolCall, ToolResult

Role = Literal["user", "assistant", "system"]

# A transcript shares the model's context with the new prompt, so it keeps only this much of the end.
TRANSCRIPT_CHARACTERS = 400_000
TOOL_CHARACTERS = 4_000


@dataclass(slots=True)
class Message:
    """One message, with its parts in order. In a stored message every tool call has its result."""

    role: Role
    parts: list[Part]
    #: True for a prompt whose turn failed before any output.
    unanswered: bool = field(default=False, kw_only=True)

    @property
    def text(self) -> str:
        return "".join(part.text for part in self.parts if isinstance(part, Text))


def with_transcript(messages: Sequence[Message], text: str) -> str:
    """`text`, preceded by `messages` if they hold anything."""
    transcript = "\n".join(
        f"<{message.role}>\n{body}\n</{message.role}>" for message in messages if (body := _body(message))
    )
    if not transcript:
        return text
    if len(transcript) > TRANSCRIPT_CHARACTERS:
        transcript = "[earlier messages left out]\n" + transcript[-TRANSCRIPT_CHARACTERS:]
    return (
        "These messages are part of this conversation. The user's new message follows them.\n"
        f"<transcript>\n{transcript}\n</transcript>\n\n{text}"
    )


def _body(message: Message) -> str:
    lines = []
    for part in message.parts:
        match part:
            case Text(text):
                lines.append(text)
            case ToolCall(name=name, arguments=arguments):
                lines.append(f"[called {name}: {orjson.dumps(arguments).decode()[:TOOL_CHARACTERS]}]")
            case ToolResult(name=name, output=output, failed=failed):
                lines.append(f"[{name} {'failed' if failed else 'returned'}: {output[:TOOL_CHARACTERS]}]")
    return "\n".join(lines)
