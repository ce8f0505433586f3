"""Makes the `messages` of a request from any stored history, with no I/O.

The result is a conversation that the strictest servers accept:

- There is at most one system message, and it comes first.
- The user speaks next, and then the roles alternate. No answer is empty. A prompt that got no answer is
  joined to the next one.
- A reply's calls are followed by their results, and the results by another reply, never by the user.
- No two calls share an id. A server gets its own ids and fields back, and never those of another.

A prompt's files are under its key `attachments`, for the caller to read and encode.
"""

import hashlib
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from itertools import chain

import orjson

from ..events import Part, ToolResult
from ..history import Message, instructions_in, without_files
from ..reading.json_values import Json
from ..resumption import GO_ON
from .fitting import Steps, size, within_items, within_size
from .replies import PARAGRAPH, AnsweredCall, Reply, replies_in, was_filtered

#: This stands in for the prompt of an answer that opens the conversation.
NO_PROMPT: Json = {"role": "user", "content": "[The conversation begins.]"}
#: This stands between a tool's result and the user. Small models imitate it, so it is used nowhere else.
NO_ANSWER: Json = {"role": "assistant", "content": "[No answer was given.]"}

#: The only form of id that Mistral accepts.
_PORTABLE_ID = re.compile(r"[A-Za-z0-9]{9}")


class Caution(IntEnum):
    """How much history to leave out, in case the server objects to something in it."""

    NONE = 0
    WITHOUT_UNANSWERED_FILES = 1
    WITHOUT_UNFINISHED_TURNS = 2
    WITHOUT_FILES = 3
    ONLY_SINCE_UNFINISHED_TURNS = 4
    #: As before, and without the system messages that were injected until then.
    NOTHING_BEFORE_UNFINISHED_TURNS = 5


@dataclass(frozen=True, slots=True)
class Window:
    """How much of the history to send."""

    #: Each message, tool call and tool result is one item.
    items: int
    #: A limit on `size`. The instructions, the prompt and this turn's calls are sent even if they exceed it.
    size: int | None = None
    caution: Caution = Caution.NONE


@dataclass(slots=True)
class _Exchange:
    """A prompt and all that answers it, or a system message on its own."""

    opening: Json
    replies: list[Reply] = field(default_factory=list)
    filtered: bool = False
    #: Whether the prompt's turn is over, so that a later answer must have been injected.
    ended: bool = False

    @property
    def is_unfinished(self) -> bool:
        if self.opening["role"] == "system":
            return False
        return self.filtered or not self.replies or bool(self.replies[-1].calls)


def conversation(
    history: Sequence[Message],
    prompt: Message,
    answer: Sequence[Part],
    *,
    system_prompt: str,
    source: str,
    window: Window,
) -> list[Json]:
    """The messages that ask `source` for its next reply. `answer` is what the turn has produced so far."""
    opening = instructions_in(history)
    instructions = [_said("system", text) for text in (system_prompt, *(each.text for each in opening))]
    ids: set[str] = set()
    current = _steps(_Exchange(_opening(prompt), list(replies_in(answer, source))), ids)
    messages = [_with_trusted_files(message, window.caution) for message in history[len(opening) :]]
    exchanges = _trusted(_exchanges(messages, source), window.caution)
    earlier = within_items([_finished_steps(exchange, ids) for exchange in exchanges], window.items)
    if window.size is not None:
        current, earlier = within_size(current, earlier, window.size - size(instructions))
    items = _well_formed([*instructions, *chain(*chain(*earlier)), *chain(*current)])
    # Only a turn that paused in the middle of a reply has the model's own text last.
    return [*items, _said("user", GO_ON)] if items[-1]["role"] == "assistant" else items


def holds_failed_turn(history: Iterable[Message]) -> bool:
    """Whether some turn failed before any output, or got no further than a tool's result."""
    return any(
        message.unanswered or any(isinstance(part, ToolResult) for part in message.parts[-1:])
        for message in history
    )


def _exchanges(history: Sequence[Message], source: str) -> list[_Exchange]:
    exchanges: list[_Exchange] = []
    latest: _Exchange | None = None
    for message in history:
        if message.role != "assistant":
            if message.text.strip() or message.attachments:
                exchanges.append(_Exchange(_opening(message), ended=message.unanswered))
                latest = exchanges[-1] if message.role == "user" else latest
            continue
        replies = list(replies_in(message.parts, source))
        # An answer that was injected after a failed turn must stay when that turn is left out.
        if replies and (not latest or (latest.ended and latest.is_unfinished)):
            exchanges.append(latest := _Exchange(NO_PROMPT))
        if latest:
            latest.replies += replies
            latest.filtered |= was_filtered(message.parts, source)
            latest.ended = True
    return exchanges


def _with_trusted_files(message: Message, caution: Caution) -> Message:
    limit = Caution.WITHOUT_UNANSWERED_FILES if message.unanswered else Caution.WITHOUT_FILES
    return without_files(message) if caution >= limit else message


def _trusted(exchanges: list[_Exchange], caution: Caution) -> list[_Exchange]:
    kept: list[_Exchange] = []
    for exchange in exchanges:
        if not (
            exchange.filtered or (caution >= Caution.WITHOUT_UNFINISHED_TURNS and exchange.is_unfinished)
        ):
            kept.append(exchange)
        elif caution is Caution.ONLY_SINCE_UNFINISHED_TURNS:
            kept = [each for each in kept if each.opening["role"] == "system"]
        elif caution is Caution.NOTHING_BEFORE_UNFINISHED_TURNS:
            kept = []
    return kept


def _finished_steps(exchange: _Exchange, ids: set[str]) -> Steps:
    steps = _steps(exchange, ids)
    return [*steps, [NO_ANSWER]] if steps[-1][-1]["role"] == "tool" else steps


def _steps(exchange: _Exchange, ids: set[str]) -> Steps:
    steps = [[exchange.opening]]
    for reply in exchange.replies:
        item = {"role": "assistant", "content": reply.text if reply.text.strip() else None, **reply.fields}
        if steps[-1][-1]["role"] == "assistant":  # a handoff or an injected message came between the two
            [before] = steps.pop()
            item = _joined(before, item)
        calls = [_call(answered, ids) for answered in reply.calls]
        results = [
            {"role": "tool", "tool_call_id": call["id"], "content": answered.output}
            for call, answered in zip(calls, reply.calls, strict=True)
        ]
        steps.append([item | {"tool_calls": calls} if calls else item, *results])
    return steps


def _call(answered: AnsweredCall, ids: set[str]) -> Json:
    """History also holds the calls of other servers and runtimes, whose names and ids may have any form."""
    call = answered.call
    name = re.sub(r"[^A-Za-z0-9_-]", "_", call.name)[:64] or "tool"
    call_id = answered.fields.get("id") or (call.call_id if _PORTABLE_ID.fullmatch(call.call_id) else "")
    while not call_id or call_id in ids:
        call_id = hashlib.sha256((call_id or call.call_id).encode()).hexdigest()[:9]
    ids.add(call_id)
    function = {"name": name, "arguments": orjson.dumps(call.arguments).decode()}
    return {**answered.fields, "id": call_id, "type": "function", "function": function}


def _well_formed(items: list[Json]) -> list[Json]:
    """Join the system messages, and any neighbours of one role. Only the stand-ins that are needed stay."""
    system = [item["content"] for item in items if item["role"] == "system" and item["content"].strip()]
    others: list[Json] = []
    for item in items:
        role, last = item["role"], others[-1]["role"] if others else None
        if role == "system" or (item is NO_PROMPT and last) or (item is NO_ANSWER and last != "tool"):
            continue
        if role == last != "tool":
            before = others.pop()
            others.append(item if before in (NO_PROMPT, NO_ANSWER) else _joined(before, item))
        else:
            others.append(item)
    return [_said("system", PARAGRAPH.join(system)), *others] if system else others


def _joined(before: Json, item: Json) -> Json:
    both = before | item | {"content": PARAGRAPH.join(filter(None, (before["content"], item["content"])))}
    files = [*before.get("attachments", ()), *item.get("attachments", ())]
    return both | {"attachments": files} if files else both


def _opening(message: Message) -> Json:
    item = _said(message.role, message.text)
    return item | {"attachments": message.attachments} if message.attachments else item


def _said(role: str, text: str) -> Json:
    return {"role": role, "content": text}
