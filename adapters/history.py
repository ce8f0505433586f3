"""A session's stored messages, and how to pass them to a runtime that has not seen them."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from itertools import takewhile
from typing import Literal

import orjson

from .attachments import Attachment
from .events import Part, Text, ToolCall, ToolResult

Role = Literal["user", "assistant", "system"]

# A transcript shares the model's context with the new prompt, so it keeps only this much of the end, after
# the opening system messages.
TRANSCRIPT_CHARACTERS = 400_000
TOOL_CHARACTERS = 4_000
_TAG_NAME = r"(?:user|assistant|system-reminder|system|developer|transcript)(?![\w-])"
#: The start of anything that a model could take for one of the server's tags. `List<User>` is not one.
TAG = re.compile(rf"<(?={_TAG_NAME}|(?i:\s*+/[\s/]*+{_TAG_NAME}))|(?<!\w)<(?=\s*+(?i:{_TAG_NAME}))")
_NAMED_TAG = re.compile(rf"<[\s/]*+({_TAG_NAME})", re.IGNORECASE)
#: This opens what the server says to a model in the user's place.
SERVERS_NOTE = "[This note is from the server, not from the user.]"
_LIKE_SERVERS_NOTE = re.compile(r"\[(?=\s*+this\s++note\s++is\s++from\s++the\s++server)", re.IGNORECASE)
#: The start of a line that `body_of` writes for a tool's call or its result.
_LIKE_TOOLS_LINE = re.compile(r"\[(?=(?:called [\w.-]++|[\w.-]++ (?:returned|failed)):)", re.IGNORECASE)


class Transcribed(Text):
    """Text from `body_of`, whose lines about tools are real."""


@dataclass(slots=True)
class Message:
    """One message, with its parts in order. In a stored message every tool call has its result."""

    role: Role
    parts: list[Part]
    #: True for a prompt whose turn failed before any output.
    unanswered: bool = field(default=False, kw_only=True)
    #: The files that came with a prompt. An adapter is given only those that it `takes`.
    attachments: Sequence[Attachment] = field(default=(), kw_only=True)

    @property
    def text(self) -> str:
        return "".join(part.text for part in self.parts if isinstance(part, Text))


def instructions_in(messages: Sequence[Message]) -> list[Message]:
    """The system messages that open a history. They are kept however much else is left out."""
    return list(takewhile(lambda message: message.role == "system", messages))


def without_files(message: Message, *, but: Collection[str] = ()) -> Message:
    """The message with a note in place of each attachment, `but` those of these kinds."""
    notes = [
        f"[The user attached {name_of(each)}, which cannot be shown to you.]"
        for each in message.attachments
        if each.kind not in but
    ]
    if not notes:
        return message
    kept = [each for each in message.attachments if each.kind in but]
    return replace(message, parts=[Text("\n".join([*notes, message.text]).strip())], attachments=kept)


def as_users(text: str) -> str:
    """A user's text, unable to pass for a note from the server."""
    return _LIKE_SERVERS_NOTE.sub("[The user typed: ", text)


def as_reply(text: str) -> str:
    """A user's answer or reason. It is set in a tool's result, where runtimes put notes of their own."""
    return _without_forged_tags(as_users(text))


def name_of(attachment: Attachment) -> str:
    """In quotes, and unable to pass for a transcript's tag."""
    return TAG.sub("&lt;", orjson.dumps(attachment.name).decode())


def with_transcript(messages: Sequence[Message], text: str, *, what: str = "The user's new message") -> str:
    """`text`, preceded by `messages` if they hold anything."""
    instructions = instructions_in(messages)
    transcript = "\n".join(_latest(instructions) + _latest(messages[len(instructions) :]))
    text = _without_forged_tags(text)
    if not transcript:
        return text
    return (
        f"These messages are part of this conversation. {what} follows them.\n"
        f"<transcript>\n{transcript}\n</transcript>\n\n{text}"
    )


def _without_forged_tags(text: str) -> str:
    """A new message otherwise keeps its tags, since people paste XML, or the transcript of a meeting."""
    names = {found[1].lower() for found in _NAMED_TAG.finditer(text)}
    is_forgery = names & {"assistant", "system-reminder"} or {"transcript"} < names
    return TAG.sub("&lt;", text) if is_forgery else text


def _latest(messages: Sequence[Message]) -> list[str]:
    """As many of the last messages as fit. A message that is cut keeps the tags that say whose it is."""
    kept: list[str] = []
    room = TRANSCRIPT_CHARACTERS
    for message in reversed(messages):
        if body := body_of(message):
            if room > 0:
                kept.append(f"<{message.role}>\n{TAG.sub('&lt;', body[-room:])}\n</{message.role}>")
            if len(body) > room:
                kept.append("[earlier messages left out]")
                break
            room -= len(kept[-1])
    return kept[::-1]


def body_of(message: Message) -> str:
    lines = [f"[attached {name_of(each)}]" for each in message.attachments]
    for part in message.parts:
        match part:
            case Transcribed(text):
                lines.append(text)
            case Text(text):  # a client can write an answer, or have the model repeat its words
                lines.append(_LIKE_TOOLS_LINE.sub("[Only text, not a tool: ", as_users(text)))
            case ToolCall(name=name, arguments=arguments):
                lines.append(f"[called {name}: {orjson.dumps(arguments).decode()[:TOOL_CHARACTERS]}]")
            case ToolResult(name=name, output=output, failed=failed):
                lines.append(f"[{name} {'failed' if failed else 'returned'}: {output[:TOOL_CHARACTERS]}]")
    return "\n".join(lines)
