"""A turn's answer for simpler protocols: as one text, or as a stream of text that only grows."""

from dataclasses import dataclass

from ...adapters import Text
from ...adapters.events import Retrying
from ..errors import Overloaded, Refusal
from .stored_events import Ended, Event, Private, Resumed, SessionCreated, TextReset
from .viewers import Viewer

DISMISSED = "The server is restarting. The prompt is stored, and its answer will be in the history"


class Unanswered(Refusal):
    """The turn ended some other way than by completing."""


class Overflowed(Unanswered):
    """The prompt does not fit into the model's context."""


def unanswered(ended: Ended) -> Unanswered:
    return (Overflowed if ended.overflowed else Unanswered)(reason(ended))


@dataclass(slots=True)
class WholeAnswer:
    text: str
    ended: Ended


def whole(viewer: Viewer) -> WholeAnswer:
    """Wait for the turn's end. Raises `Overloaded` if the viewer is dismissed first."""
    pieces: list[str] = []
    for batches in viewer:
        for event in (event for batch in batches for event in batch.events):
            if isinstance(event, Text):
                pieces.append(event.text)
            elif isinstance(event, TextReset):
                pieces = [event.text]
    if viewer.ended is None:
        raise Overloaded(DISMISSED)
    return WholeAnswer("".join(pieces), viewer.ended)


def completed(viewer: Viewer) -> WholeAnswer:
    """As `whole`, and raises `Unanswered` for a turn that did not complete."""
    answer = whole(viewer)
    if answer.ended.outcome != "completed":
        raise unanswered(answer.ended)
    return answer


def await_output(viewer: Viewer) -> None:
    """Wait for the agent's first output. Raises as `completed` does if the turn or the viewer stops first."""
    for batches in viewer:
        for event in (event for batch in batches for event in batch.events):
            if isinstance(event, Ended) and event.outcome != "completed":
                raise unanswered(event)
            if not isinstance(event, SessionCreated | Retrying | Resumed | Private):
                return
    raise Overloaded(DISMISSED)


def reason(ended: Ended) -> str:
    """Why a turn did not complete."""
    return ended.error or "The turn was cancelled"


class AppendOnly:
    """Filters one viewer's events for a client that cannot take text back.

    Text that a retry repeats is left out. If the retry's text differs, it starts a new paragraph.
    """

    def __init__(self) -> None:
        self._answer: list[str] = []
        #: Withdrawn text that the client still shows, and how much of it the retry has repeated.
        self._stale = ""
        self._repeated = 0

    def __call__(self, event: Event) -> Event | None:
        if isinstance(event, TextReset):
            shown = "".join(self._answer) + self._stale[self._repeated :]
            self._answer, self._stale, self._repeated = [event.text], shown[len(event.text) :], 0
            return None
        if not isinstance(event, Text):
            return event
        self._answer.append(event.text)
        if not self._stale:
            return event
        rest = self._stale[self._repeated :]
        same = _common_length(rest, event.text)
        if same == len(event.text):
            self._repeated += same
            return None
        repeated, self._stale, self._repeated = self._stale[: self._repeated], "", 0
        return Text(event.text[same:] if same == len(rest) else f"\n\n{repeated}{event.text}")


def _common_length(one: str, other: str) -> int:
    differences = (at for at, (a, b) in enumerate(zip(one, other, strict=False)) if a != b)
    return next(differences, min(len(one), len(other)))
