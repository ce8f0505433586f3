"""A leg is the stretch of a turn that one response holds: up to its end, or to a request that waits.

Every leg reads the journal from its start, and stays silent up to the requests that its client has just
decided. So it needs nothing from the worker that served the leg before it.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any, Literal

from ...engine.errors import StoreUnavailable
from ...engine.journal.stored_events import Ended, Event
from ...engine.records import StoredTurn
from ..call import Call
from ..narration import CUT_OFF
from ..responses import COMMENT, unnamed_frames
from .bookmarks import Bookmark
from .outline import Asked, Cue, Outline

Frame = dict[str, Any]
#: A protocol's vocabulary. The last cue that it gets is `Asked` or `Ended`, and no other is either.
Render = Callable[[Cue], Iterable[Frame]]


def typed(events: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """For the OpenAPI document: the fields of each frame, with the `type` that names it."""
    return {name: {"type": Literal[name], **fields} for name, fields in events.items()}


class Leg:
    """Without `shows_questions`, the leg waits at a question for some other client to answer it."""

    def __init__(
        self, call: Call, turn: StoredTurn, *, after: Iterable[Bookmark] = (), shows_questions: bool = False
    ) -> None:
        call.follow(turn)
        self.turn = turn
        #: Whether the leg has come to its last cue.
        self.is_over = False
        self._turns = call.engine.turns
        self._viewer = call.engine.viewers.view(turn, until=call.connection.hung_up)
        self._hung_up = call.connection.hung_up
        self._outline = Outline(turn.answer_id)
        self._ahead = {bookmark.call_id for bookmark in after}
        self._shows_questions = shows_questions

    def play(
        self, opening: Iterable[Frame], render: Render, *, hang_up_cancels: bool = False
    ) -> Iterator[bytes]:
        def chunks(events: Iterable[Event]) -> Iterator[bytes]:
            for chunk in unnamed_frames(chain.from_iterable(map(render, self._cues(events)))):
                self._viewer.note_sent()
                yield chunk

        try:
            yield from unnamed_frames(opening)
            for batches in self._viewer:
                events = (event for batch in batches for event in batch.events)
                yield from chunks(events) if batches else [COMMENT]
                if self.is_over:
                    return
            if not self._hung_up():
                yield from chunks([CUT_OFF])
        finally:
            if hang_up_cancels and not self.is_over:
                self._turns.cancel(self.turn)

    def _cues(self, events: Iterable[Event]) -> Iterator[Cue]:
        for cue in chain.from_iterable(map(self._outline.cues, events)):
            if isinstance(cue, Asked) and self._ahead:
                self._ahead.discard(cue.bookmark.call_id)
            elif isinstance(cue, Ended) or (isinstance(cue, Asked) and self._waits(cue.bookmark)):
                self.is_over = True
                yield cue
                return
            elif not (self._ahead or isinstance(cue, Asked)):
                yield cue

    def _waits(self, bookmark: Bookmark) -> bool:
        if self.turn.cancel_requested or (bookmark.is_question and not self._shows_questions):
            return False
        try:
            return bookmark.call_id not in self._turns.settled(self.turn)
        except StoreUnavailable:
            return True  # a needless decision does no harm
