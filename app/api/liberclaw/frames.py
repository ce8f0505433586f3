"""The LiberClaw API's events, and their ids."""

from collections.abc import Callable
from typing import Any, Literal
from urllib.parse import quote

from ...adapters import File, Text, ToolCall, ToolResult
from ...engine.journal.answers import AppendOnly
from ...engine.journal.stored_events import Ended, Event
from ...web.responses import frame, numbered

#: A frame's id is the turn's id times this, plus the event's number. The URL names no turn, so the cursor has
#: to.
IDS_PER_TURN = 10**9

DONE = frame(None, {"type": "done"})
KEEPALIVE = frame(None, {"type": "keepalive"})


def error(message: str) -> bytes:
    return frame(None, {"type": "error", "message": message}) + DONE


class Frames:
    """Renders one viewer's events. It needs those before the cursor too, to tell what a retry repeats."""

    def __init__(self, turn_id: int, cursor: int, files_url: str, on_end: Callable[[], None]) -> None:
        self._id = turn_id * IDS_PER_TURN
        self._cursor = cursor
        self._files_url = files_url
        self._on_end = on_end
        self._append_only = AppendOnly()

    def __call__(self, event: Event) -> bytes | None:
        self._id += 1
        kept = self._append_only(event)
        if isinstance(kept, Ended):
            self._on_end()
        elif self._id <= self._cursor:
            return None
        frames = self._render(kept)
        return frames and numbered(self._id, frames)

    def _render(self, event: Event | None) -> bytes | None:
        match event:
            case Text(text):
                return frame(None, {"type": "text", "content": text})
            case ToolCall(name=name, arguments=arguments):
                return frame(None, {"type": "tool_use", "name": name, "input": arguments})
            case ToolResult(name=name, output=output):
                return frame(None, {"type": "tool_result", "name": name, "output": output})
            case File(path):
                outside = path.startswith(("/", "~")) or ".." in path.split("/")
                url = None if outside else f"{self._files_url}/{quote(path)}"
                return frame(None, {"type": "file", "path": path, "url": url})
            case Ended(error=message):
                return error(message) if message else DONE
            case _:
                return None


EVENTS: dict[str, Any] = {
    "text": {"type": Literal["text"], "content": str},
    "tool_use": {"type": Literal["tool_use"], "name": str, "input": dict[str, Any]},
    "tool_result": {"type": Literal["tool_result"], "name": str, "output": str},
    "file": {"type": Literal["file"], "path": str, "url": str | None},
    "error": {"type": Literal["error"], "message": str},
    "done": {"type": Literal["done"]},
    "keepalive": {"type": Literal["keepalive"]},
}
