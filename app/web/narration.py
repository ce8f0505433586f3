"""Streams a turn in a protocol whose clients can only add to what they show."""

from collections.abc import Iterator

from ..engine.journal.answers import DISMISSED, AppendOnly
from ..engine.journal.stored_events import Ended, Event
from ..engine.journal.viewers import Viewer
from .responses import COMMENT, Render, relay

#: What a viewer is told in place of an ending, when its worker shuts down first.
CUT_OFF = Ended("interrupted", DISMISSED)


def narrate(
    viewer: Viewer, render: Render, *, opening: bytes = b"", heartbeat: bytes = COMMENT
) -> Iterator[bytes]:
    """`render` never sees a `TextReset`. It always sees an `Ended`: the turn's own, or `CUT_OFF`."""
    append_only = AppendOnly()

    def filtered(event: Event) -> bytes | None:
        return render(kept) if (kept := append_only(event)) else None

    yield opening
    yield from relay(viewer, filtered, heartbeat=heartbeat)
    if viewer.ended is None:
        yield render(CUT_OFF) or b""
