"""Watches: each follows a whole session, from any worker, for as long as its client stays.

History gives the order. A watch reads messages from a cursor, and where it comes to a new prompt it
views that turn's journal in place of the stored answer. So no turn is missed, however short.
"""

import math
import threading
import time
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from .. import store
from ..adapters import Permission
from ..concurrency import breathe, new_flag
from ..store import StoreUnavailable
from ..store.messages import MessageRow
from ..store.sessions import Session
from ..store.turns import StoredTurn
from . import history
from .errors import NotFound, SessionNotFound
from .history import StoredMessage
from .history.messages import MESSAGES_PER_READ, next_rows
from .journal.answers import AppendOnly
from .journal.stored_events import Event
from .journal.viewers import Viewer, Viewers
from .users.keys import LOCAL, Caller, Keys
from .worker import Worker

#: The host's `authenticate` can be asked only by a new request. A watch that it admitted therefore ends at
#: the first of these times if no turn is under way, and at the second in any case.
REOPEN_SECONDS = 40
LONGEST_SECONDS = 55


@dataclass(slots=True)
class Said:
    message: StoredMessage
    #: Whether the message was stored before the watch began.
    missed: bool


News = list[Said | Event]


class Watches:
    def __init__(self, worker: Worker, viewers: Viewers, keys: Keys) -> None:
        self.worker = worker
        self.viewers = viewers
        self.keys = keys
        self._by_session: dict[str, set[Watch]] = {}
        self._lock = threading.Lock()
        worker.on_session_change(self._wake)

    def watch(self, caller: Caller, session: Session, after: str | None) -> "Watch":
        """Follow the session from just after that message, or from its start."""
        row = store.messages.get(self.worker.db, session.id, after) if after else None
        if after and row is None:
            raise NotFound("Message not found")
        return Watch(self, caller, session, row.serial if row else 0)

    @contextmanager
    def registered(self, watch: "Watch") -> Iterator[None]:
        with self._lock:
            watches = self._by_session.setdefault(watch.session.id, set())
            watches.add(watch)
        try:
            yield
        finally:
            with self._lock:
                watches.remove(watch)
                if not watches:
                    del self._by_session[watch.session.id]

    def dismiss(self) -> None:
        """End all watches. Call this once the worker is draining, because a watch never ends by itself."""
        for session_id in list(self._by_session):
            self._wake(session_id)

    def _wake(self, session_id: str) -> None:
        for watch in tuple(self._by_session.get(session_id, ())):
            watch.wake()


class Watch:
    """Iterate to get lists of what is new. An empty list means a heartbeat is due. Text is never retracted.

    Iteration raises `SessionNotFound` once the session is deleted or the caller's key revoked, and ends
    when the worker drains or the caller has to sign in again.
    """

    def __init__(self, watches: Watches, caller: Caller, session: Session, cursor: int) -> None:
        self.session = session
        self._watches = watches
        self._worker = watches.worker
        self._db = db = watches.worker.db
        self._caller = caller
        self._cursor = cursor
        self._is_hosts = caller.key is None and caller is not LOCAL
        self._began = time.monotonic()
        self._is_dismissed = False
        self._changed = new_flag()
        self._viewer: Viewer | None = None
        self._missed_until = store.messages.serial_at(db, session.id, session.message_count - 1)
        #: The turn to view next or now, and the one viewed last.
        self._turn: StoredTurn | None = next(
            (turn for turn in store.turns.live(db, session.id) if turn.status != "waiting"), None
        )
        self._viewed: int | None = None

    def wake(self) -> None:
        self._changed.set()
        if viewer := self._viewer:
            viewer.nudge("heartbeat")

    def _dismiss(self) -> None:
        self._is_dismissed = True
        self._changed.set()

    def _left_of(self, seconds: float) -> float:
        return self._began + seconds - time.monotonic() if self._is_hosts else math.inf

    def _is_over(self) -> bool:
        return self._worker.draining or self._is_dismissed or self._left_of(REOPEN_SECONDS) <= 0

    def __iter__(self) -> Iterator[News]:
        with self._watches.registered(self):
            while turn := (yield from self._await_turn()):
                if not (yield from self._view(turn)):
                    return

    def _await_turn(self) -> Generator[News, None, StoredTurn | None]:
        """The messages up to the next turn. None if the watch ends first."""
        self._worker.seats.on_eviction(self._dismiss)
        while not self._is_over():
            seconds = min(self._worker.settings.heartbeat_seconds, self._left_of(REOPEN_SECONDS))
            cursor = self._cursor
            if said := self._read_on():
                yield said
            if self._cursor != cursor:
                breathe()  # a long history to a fast client never blocks
            elif self._turn:
                return self._turn
            elif not (self._is_over() or self._changed.wait(max(0, seconds))):
                yield []  # a heartbeat; the loop then polls the store again, in case a signal was lost
        return None

    def _view(self, turn: StoredTurn) -> Generator[News, None, bool]:
        """The turn's events, and what is injected meanwhile. False if the viewer was dismissed."""
        append_only = AppendOnly()
        until = (lambda: self._left_of(LONGEST_SECONDS) <= 0) if self._is_hosts else None
        self._viewer = viewer = self._watches.viewers.view(turn, until=until)
        for batches in viewer:
            news = self._read_on() if self._changed.is_set() or not batches else []
            events = (append_only(event) for batch in batches for event in batch.events)
            fresh = [event for event in events if event and not self._settled(turn, event)]
            if news or fresh or not batches:
                yield [*news, *fresh]
        self._viewer, self._viewed = None, turn.id
        if self._turn is turn:
            self._turn = None
        return viewer.ended is not None

    def _settled(self, turn: StoredTurn, event: Event) -> bool:
        """Whether the event is an approval that was already answered, which a late watch must not show."""
        if not isinstance(event, Permission):
            return False
        try:
            return event.call_id in store.approvals.settled(self._db, turn.id)
        except StoreUnavailable:
            return False

    def _read_on(self) -> News:
        """The next messages, up to the answer of the turn that is to be viewed."""
        self._changed.clear()
        news: News = []
        with suppress(StoreUnavailable):
            self._check_access()
            for row in self._next_rows():
                missed = row.serial <= self._missed_until
                answers = row.turn_id if row.role == "assistant" else None
                if self._turn and answers == self._turn.id:
                    break
                if row.turn_id and not (answers or missed):
                    self._turn = store.turns.get(self._db, row.turn_id)
                is_new = answers is None or answers != self._viewed
                if is_new and (message := history.for_user(history.load(row), self._worker.policy)):
                    news.append(Said(message, missed))
                self._cursor = row.serial
        return news

    def _next_rows(self) -> list[MessageRow]:
        if (start := store.messages.position_after(self._db, self.session.id, self._cursor)) is None:
            return []
        return next_rows(self._db, self.session.id, start, start + MESSAGES_PER_READ)

    def _check_access(self) -> None:
        in_scope = store.sessions.is_within(self._db, self._caller.scope, self.session.id)
        if not (in_scope and self._watches.keys.still_admit(self._caller)):
            raise SessionNotFound
