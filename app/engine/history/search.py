"""Finds the sessions that hold all the words of a query, without holding anybody else up.

A worker's searches take turns, in short time slices and behind its other work. So together they use one
connection and one thread. Each user's searches run one after another, so no user gets more than one share.
"""

import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from typing import TypeVar
from weakref import WeakValueDictionary

from ... import store
from ...concurrency import await_idle
from ...store import Database
from ...store.search import Folded, locate, terms
from ...store.sessions import Session
from ..errors import Invalid, RateLimited
from .messages import load

T = TypeVar("T")

SNIPPET_CHARACTERS = 60
# One query reads this much, or else one message.
BYTES_PER_READ = 2**20
ROWS_PER_READ = 500
SLICE_SECONDS = 0.005
#: On a worker that is never idle, a slice begins after this long anyway.
PATIENCE_SECONDS = 0.05
#: The most that one search's slices may add up to, and the longest that it waits for its user's others.
LONGEST_SECONDS = 10
SEARCHES_PER_USER = 16
#: No term has a NUL, so none matches across two texts that are joined with one.
SEPARATOR = "\0"


class SearchQueue:
    """One user's searches on this worker."""

    def __init__(self) -> None:
        self._places = threading.Semaphore(SEARCHES_PER_USER)
        self._first = threading.Lock()

    @contextmanager
    def turn(self) -> Iterator[None]:
        with _held(self._places, 0), _held(self._first, LONGEST_SECONDS):
            yield


@contextmanager
def _held(lock: "threading.Semaphore | threading.Lock", seconds: float) -> Iterator[None]:
    if not lock.acquire(timeout=seconds):
        raise RateLimited("You have too many searches under way")
    try:
        yield
    finally:
        lock.release()


class Searches:
    def __init__(self, db: Database) -> None:
        self._db = db
        self._queues: WeakValueDictionary[str, SearchQueue] = WeakValueDictionary()
        self._running = threading.Lock()

    def find(
        self, user: str, sessions: Iterable[Session], query: str, limit: int, offset: int
    ) -> list[tuple[Session, str]]:
        """Those of `sessions` that match, each with a snippet. All are found before any is sent."""
        queue = self._queues.setdefault(user, SearchQueue())
        with queue.turn():
            search = Search(self._db, terms(query), self._running)
            try:
                found = islice(search.matches(sessions), offset, offset + limit)
                return [(session, search.snippet(session)) for session in found]
            finally:
                search.end_slice()


class Search:
    """One search. It holds the `running` lock during each of its slices."""

    def __init__(self, db: Database, terms: list[str], running: threading.Lock) -> None:
        self._db = db
        self._terms = terms
        self._running = running
        self._slice_began: float | None = None
        self._seconds = 0.0

    def matches(self, sessions: Iterable[Session]) -> Iterator[Session]:
        """Small sessions are read several at a time, and a large one in pieces."""
        self._pace()
        for batch in _batches(sessions, lambda session: session.size):
            if batch[0].size > BYTES_PER_READ:
                yield from filter(self._matches_in_pieces, batch)
                continue
            texts = defaultdict(list)
            for each in self._read(batch, 0, max(session.message_count for session in batch)):
                texts[each.session_id].append(each.text)
            for session in batch:
                whole = SEPARATOR.join([session.search, *texts[session.id]])
                if all(self._holds(whole, term) for term in self._terms):
                    yield session

    def snippet(self, session: Session) -> str:
        """The text around the longest term, from the first message that has it, or else from the title."""
        term, text, folded = self._terms[0], session.title, session.search
        first = next((each for each in chain.from_iterable(self._pieces(session)) if term in each.text), None)
        rows = (
            store.messages.between(self._db, session.id, first.position, first.position + 1) if first else []
        )
        if rows and term in rows[0].search:  # an edit may have put another message in its place
            text, folded = load(rows[0]).summary, rows[0].search
        hit = locate(term, text, folded)
        return text[max(0, hit.start - SNIPPET_CHARACTERS) : hit.stop + SNIPPET_CHARACTERS]

    def end_slice(self) -> None:
        if self._slice_began is not None:
            self._seconds += time.monotonic() - self._slice_began
            self._slice_began = None
            self._running.release()

    def _matches_in_pieces(self, session: Session) -> bool:
        missing = [term for term in self._terms if term not in session.search]
        for piece in self._pieces(session):
            text = SEPARATOR.join([each.text for each in piece])
            if not (missing := [term for term in missing if not self._holds(text, term)]):
                break
        return not missing

    def _pieces(self, session: Session) -> Iterator[list[Folded]]:
        for start in range(0, session.message_count, ROWS_PER_READ):
            sizes = store.messages.sizes(self._db, session.id, start, start + ROWS_PER_READ)
            for batch in _batches(enumerate(sizes, start), lambda message: message[1]):
                yield self._read([session], batch[0][0], batch[-1][0] + 1)

    def _read(self, sessions: list[Session], start: int, stop: int) -> list[Folded]:
        self._pace()
        return store.search.texts(self._db, [session.id for session in sessions], start, stop)

    def _holds(self, text: str, term: str) -> bool:
        self._pace()
        return term in text

    def _pace(self) -> None:
        """Call this before each step. It waits for another slice if the last is used up."""
        if self._slice_began is not None:
            if time.monotonic() < self._slice_began + SLICE_SECONDS:
                return
            self.end_slice()
            if self._seconds > LONGEST_SECONDS:
                raise Invalid(f"The search took more than {LONGEST_SECONDS} seconds. Try fewer words")
            time.sleep(0.001)  # so that a search which waits for the lock gets it
        self._running.acquire()
        try:
            await_idle(PATIENCE_SECONDS)
        finally:
            self._slice_began = time.monotonic()


def _batches(items: Iterable[T], size: Callable[[T], int]) -> Iterator[list[T]]:
    """As many items at a time as one query may read. One that is too large comes by itself."""
    batch: list[T] = []
    total = 0
    for item in items:
        total += size(item)
        if batch and (total > BYTES_PER_READ or len(batch) == ROWS_PER_READ):
            yield batch
            batch, total = [], size(item)
        batch.append(item)
    if batch:
        yield batch
