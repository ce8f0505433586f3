"""What keeps a worker quick when thousands of requests come at once: seats for streams, and a turnstile."""

import threading
import time
import weakref
from collections.abc import Callable

from ..concurrency import await_idle
from ..store import Database
from .errors import Overloaded

#: If the worker has not caught up after this long, a group passes the turnstile anyway.
PATIENCE_SECONDS = 0.05
GROUP = 8


class Seat:
    """One stream's place under `max_streams`. Leaving it twice does no harm."""

    def __init__(self, taken: "weakref.WeakSet[Seat]") -> None:
        self._taken = taken

    def close(self) -> None:
        self._taken.discard(self)


class Seats:
    """A stream takes its seat before it does anything that waits, so that no crowd can pass the limit."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        # A host's middleware may drop a response without closing it, which must not cost a seat for ever.
        self._taken: weakref.WeakSet[Seat] = weakref.WeakSet()
        self._lock = threading.Lock()

    @property
    def taken(self) -> int:
        return len(self._taken)

    def take(self) -> Seat:
        with self._lock:
            if self.taken >= self._limit:
                raise Overloaded(f"This worker has {self._limit} streams open (max_streams)")
            self._taken.add(seat := Seat(self._taken))
        return seat


class Turnstile:
    """Lets costly work through one at a time, in order, whenever the worker has nothing else to do.

    Starting or ending a turn costs as much as ten tokens, and gevent serves whatever is ready in the order
    that it came. Without this, a token or a Stop would wait for the whole crowd ahead of it.
    """

    def __init__(self, db: Database, is_needed: Callable[[], bool]) -> None:
        self._db = db
        self._is_needed = is_needed
        self._line = threading.Lock()
        self._free_passes = 0

    def wait(self) -> None:
        if self._is_needed():
            with self._line:
                if self._free_passes:
                    self._free_passes -= 1
                elif not self._catches_up():
                    self._free_passes = GROUP - 1

    def _catches_up(self) -> bool:
        deadline = time.monotonic() + PATIENCE_SECONDS
        await_idle(PATIENCE_SECONDS)
        while self._db.is_backed_up() and time.monotonic() < deadline:
            time.sleep(0.002)
        return time.monotonic() < deadline
