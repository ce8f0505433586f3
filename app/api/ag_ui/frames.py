"""A run as AG-UI's events."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, Literal, NotRequired

from typing_extensions import TypedDict

from ...adapters import File, Handoff, Usage
from ...adapters.events import input_tokens
from ...engine.journal.answers import reason
from ...engine.journal.stored_events import Ended
from ...engine.records import StoredTurn
from ...web.front_ends.chats import Chat
from ...web.front_ends.legs import Frame, typed
from ...web.front_ends.outline import Asked, Called, Closed, Cue, Grew, Opened, Returned, Rewritten
from . import messages
from .interrupts import Interrupt, interrupt
from .request import RunInput


class RunOutcome(TypedDict):
    type: Literal["interrupt", "cancelled"]
    interrupts: NotRequired[list[Interrupt]]


class RunUsage(TypedDict):
    inputTokens: int
    outputTokens: int
    totalTokens: int
    reasoningTokens: int
    cachedInputTokens: int


RUN: dict[str, Any] = {"threadId": str, "runId": str}
EVENTS = typed(
    {
        "RUN_STARTED": RUN,
        "MESSAGES_SNAPSHOT": {"messages": list[messages.ThreadMessage]},
        "TEXT_MESSAGE_START": {"messageId": str, "role": Literal["assistant"]},
        "TEXT_MESSAGE_CONTENT": {"messageId": str, "delta": str},
        "TEXT_MESSAGE_END": {"messageId": str},
        "REASONING_START": {"messageId": str},
        "REASONING_MESSAGE_START": {"messageId": str, "role": Literal["reasoning"]},
        "REASONING_MESSAGE_CONTENT": {"messageId": str, "delta": str},
        "REASONING_MESSAGE_END": {"messageId": str},
        "REASONING_END": {"messageId": str},
        "TOOL_CALL_START": {"toolCallId": str, "toolCallName": str, "parentMessageId": str},
        "TOOL_CALL_ARGS": {"toolCallId": str, "delta": str},
        "TOOL_CALL_END": {"toolCallId": str},
        "TOOL_CALL_RESULT": {"messageId": str, "toolCallId": str, "content": str},
        "CUSTOM": {"name": Literal["file", "handoff"], "value": dict[Literal["path", "to"], str]},
        "RUN_FINISHED": {**RUN, "outcome": NotRequired[RunOutcome], "usage": NotRequired[list[RunUsage]]},
        "RUN_ERROR": {"message": str},
    }
)


class Run:
    """Renders one request's run, which follows `turn` if there is one."""

    def __init__(self, chat: Chat, body: RunInput, turn: StoredTurn | None) -> None:
        self._chat = chat
        self._answer_id = turn.answer_id if turn else None
        self._ids = {"threadId": body.threadId, "runId": body.runId}
        self._knows_cancelled = body.protocolVersion is not None  # before version 1.0, it is an error
        self._held = body.messages

    def started(self) -> Frame:
        return {"type": "RUN_STARTED", **self._ids}

    def finished(self, **fields: Any) -> Frame:
        return {"type": "RUN_FINISHED", **self._ids, **fields}

    def loaded(self) -> Frame:
        """The thread, with what the client has of the turn's answer emptied, for the replay to fill in again.

        Leaving that out would not do, because a client keeps its reasoning if a snapshot has none.
        """
        return self._snapshot(
            {"id": held.id, "role": held.role, "content": ""}
            for held in self._held
            if self._answer_id and held.id and held.id.startswith(self._answer_id)
            if held.role == "assistant" or held.role == "reasoning"
        )

    def render(self, cue: Cue) -> Iterator[Frame]:
        match cue:
            case Grew(passage, text):
                yield {
                    "type": f"{passage.kind.upper()}_MESSAGE_CONTENT",
                    "messageId": passage.id,
                    "delta": text,
                }
            case Opened(passage) if passage.kind == "text":
                yield {"type": "TEXT_MESSAGE_START", "messageId": passage.id, "role": "assistant"}
            case Opened(passage):
                yield {"type": "REASONING_START", "messageId": passage.id}
                yield {"type": "REASONING_MESSAGE_START", "messageId": passage.id, "role": "reasoning"}
            case Closed(passage) if passage.kind == "text":
                yield {"type": "TEXT_MESSAGE_END", "messageId": passage.id}
            case Closed(passage):
                yield {"type": "REASONING_MESSAGE_END", "messageId": passage.id}
                yield {"type": "REASONING_END", "messageId": passage.id}
            case Called(use):
                call, parent = {"toolCallId": use.id}, messages.parent_id(use)
                yield {
                    "type": "TOOL_CALL_START",
                    **call,
                    "toolCallName": use.call.name,
                    "parentMessageId": parent,
                }
                yield {"type": "TOOL_CALL_ARGS", **call, "delta": messages.arguments(use)}
                yield {"type": "TOOL_CALL_END", **call}
            case Returned(use):
                ids = {"messageId": messages.result_id(use), "toolCallId": use.id}
                yield {"type": "TOOL_CALL_RESULT", **ids, "content": use.output}
            case Rewritten(blocks=blocks):
                yield self._snapshot(messages.show_blocks(blocks))
            case File(path):
                yield {"type": "CUSTOM", "name": "file", "value": {"path": path}}
            case Handoff(to):
                yield {"type": "CUSTOM", "name": "handoff", "value": {"to": to}}
            case Asked():
                yield self.finished(outcome={"type": "interrupt", "interrupts": [interrupt(cue)]})
            case Ended(outcome="cancelled") if self._knows_cancelled:
                yield self.finished(outcome={"type": "cancelled"}, usage=[_usage(cue.usage)])
            case Ended(outcome="completed" | "cancelled"):
                yield self.finished(usage=[_usage(cue.usage)])
            case Ended():
                yield {"type": "RUN_ERROR", "message": reason(cue)}

    def _snapshot(self, answer: Iterable[messages.ThreadMessage]) -> Frame:
        """The turn may end at any moment, so its stored answer is left out by its id."""
        earlier = (message for message in self._chat.history() if message.id != self._answer_id)
        shown = (each for message in earlier for each in messages.show(message, self._chat.url_of))
        return {"type": "MESSAGES_SNAPSHOT", "messages": chain(shown, answer)}


def _usage(usage: Usage) -> RunUsage:
    return {
        "inputTokens": input_tokens(usage),
        "outputTokens": usage.output,
        "totalTokens": usage.tokens,
        "reasoningTokens": usage.reasoning,
        "cachedInputTokens": usage.cache_read,
    }
