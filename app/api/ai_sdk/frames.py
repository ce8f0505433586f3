"""An answer as UI message chunks. None of them is newer than version 6 of the SDK."""

from collections.abc import Iterator
from typing import Literal, get_type_hints

from ...adapters import File, Handoff, Permission
from ...engine.journal.answers import reason
from ...engine.journal.stored_events import Ended
from ...web.front_ends.legs import Frame, typed
from ...web.front_ends.outline import Asked, Called, Closed, Cue, Decided, Grew, Opened, Returned, Rewritten
from ...web.responses import DONE_DATA
from .messages import UICall, UIMetadata, metadata
from .tool_parts import ToolParts

EVENTS = typed(
    {
        "start": {"messageId": str},
        "text-start": {"id": str},
        "text-delta": {"id": str, "delta": str},
        "text-end": {"id": str},
        "reasoning-start": {"id": str},
        "reasoning-delta": {"id": str, "delta": str},
        "reasoning-end": {"id": str},
        "start-step": {},
        "tool-input-available": {**get_type_hints(UICall), "dynamic": Literal[True]},
        "tool-approval-request": {"approvalId": str, "toolCallId": str},
        "tool-output-available": {"toolCallId": str, "output": str},
        "tool-output-error": {"toolCallId": str, "errorText": str},
        "tool-output-denied": {"toolCallId": str},
        "data-text-reset": {"data": dict[Literal["text"], str]},
        "data-file": {"data": dict[Literal["path"], str], "transient": Literal[True]},
        "data-handoff": {"data": dict[Literal["to"], str], "transient": Literal[True]},
        "message-metadata": {"messageMetadata": UIMetadata},
        "finish": {"finishReason": Literal["stop", "length", "tool-calls"]},
        "abort": {},
        "error": {"errorText": str},
    }
) | {"done": DONE_DATA}


def start(answer_id: str) -> Frame:
    return {"type": "start", "messageId": answer_id}


def render(tools: ToolParts, cue: Cue) -> Iterator[Frame]:
    match cue:
        case Grew(passage, text):
            yield {"type": f"{passage.kind}-delta", "id": passage.id, "delta": text}
        case Opened(passage):
            yield {"type": f"{passage.kind}-start", "id": passage.id}
        case Closed(passage):
            yield {"type": f"{passage.kind}-end", "id": passage.id}
        case Called(use):
            yield from tools.called(use)
        case Returned(use):
            yield from tools.returned(use)
        case Asked(bookmark, Permission() as permission, use):
            yield from tools.asked(str(bookmark), permission, use)
            yield {"type": "finish", "finishReason": "tool-calls"}
        case Decided(bookmark, approved):
            yield from tools.decided(str(bookmark), approved=approved)
        case Rewritten(text):
            yield {"type": "data-text-reset", "data": {"text": text}}
        case File(path):
            yield {"type": "data-file", "data": {"path": path}, "transient": True}
        case Handoff(to):
            yield {"type": "data-handoff", "data": {"to": to}, "transient": True}
        case Ended():
            yield from tools.ended()
            yield {"type": "message-metadata", "messageMetadata": metadata(cue)}
            yield _last(cue)


def _last(ended: Ended) -> Frame:
    match ended.outcome:
        case "completed":
            return {"type": "finish", "finishReason": "length" if ended.cut_short else "stop"}
        case "cancelled":
            return {"type": "abort"}
        case _:
            return {"type": "error", "errorText": reason(ended)}
