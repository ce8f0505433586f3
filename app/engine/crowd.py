"""What keeps a worker quick and fair when thousands of requests come at once.

Streams take seats, other requests take a share of memory, and costly work waits at a turnstile. A host's
middleware may drop a response without closing it, so whatever a request holds is referred to only weakly.
"""

import threading
import time
import weakref
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from itertools import islice
from typing import Protocol
from weakref import WeakKeyDictionary, WeakSet, WeakValueDictionary

from ..concurrency import await_idle
from ..settings import Settings
from ..store import Database
from .errors import Overloaded, RateLimited

#: If the worker has not caught up after this long, a group passes the turnstile anyway.
PATIENCE_SECONDS = 0.05
GROUP = 8
#: A connection can die without a sign. Once a reopened stream is this old, a newer one may replace it.
REPLACEABLE_SECONDS = 5
#: How many seats are looked at for one to evict. Each look is a system call, and a refusal must stay cheap.
CANDIDATES = 64
#: A body up to this size never waits for larger ones, so a Stop or an approval passes a user's uploads.
SMALL_BYTES = 64 * 1024


class Client(Protocol):
    def hung_up(self) -> bool: ...
    def drop(self) -> None: ...


class Seat:
    """One stream's place under `max_streams`. Leaving it twice does no harm."""

    def __init__(
        self,
        groups: "list[WeakSet[Seat]]",
        lock: AbstractContextManager[object],
        subject: str | None,
        client: Client | None,
        reopens: bool,
    ) -> None:
        self.subject = subject
        self.since = time.monotonic()
        self._groups = groups
        self._lock = lock
        self._client = client
        self._reopens = reopens
        self._is_evicted = False
        self._dismiss: Callable[[], object] = lambda: None
        for group in groups:
            group.add(self)

    def is_abandoned(self) -> bool:
        return self._client is not None and self._client.hung_up()

    def is_replaceable(self) -> bool:
        return self._reopens and time.monotonic() - self.since > REPLACEABLE_SECONDS

    def on_eviction(self, dismiss: Callable[[], object]) -> None:
        self._dismiss = dismiss
        if self._is_evicted:
            dismiss()

    def evict(self) -> None:
        self._is_evicted = True
        self.close()
        if self._client:
            self._client.drop()
        self._dismiss()

    def close(self) -> None:
        with self._lock:
            for group in self._groups:
                group.discard(self)


class Seats:
    """A stream takes its seat before it does anything that waits, so that no crowd can pass the limit.

    A user has at most three quarters of the seats, and one turn or session two thirds of that. Without
    `max_streams_per_user`, the first stream of each turn is outside its user's share, because one backend
    may rightly fill the worker.
    """

    def __init__(self, settings: Settings) -> None:
        self._limit = limit = settings.max_streams
        self._counts_first_streams = bool(settings.max_streams_per_user)
        self._per_user = max(1, min(limit * 3 // 4, settings.max_streams_per_user or limit))
        self._per_subject = max(1, self._per_user * 2 // 3)
        self._taken: WeakSet[Seat] = WeakSet()
        self._by_user: WeakValueDictionary[str, WeakSet[Seat]] = WeakValueDictionary()
        self._by_subject: WeakValueDictionary[str, WeakSet[Seat]] = WeakValueDictionary()
        self._this_thread = threading.local()
        self._lock = threading.RLock()

    @property
    def taken(self) -> int:
        return len(self._taken)

    def take(
        self,
        user: str | None = None,
        subject: str | None = None,
        client: Client | None = None,
        *,
        reopens: bool = False,
        instead: Seat | None = None,
    ) -> Seat:
        """`subject` names the turn or session that is read. The host's own calls have no user and no share.

        A stream `reopens` if it did not start its turn, so that its client loses nothing by connecting again.
        """
        with self._lock:
            if instead:
                instead.close()
            own = self._by_user.setdefault(user, WeakSet()) if user else WeakSet()
            alike = self._by_subject.setdefault(subject, WeakSet()) if subject else WeakSet()
            is_counted = self._counts_first_streams or bool(alike)
            has_room = len(alike) < self._per_subject or _free_one(alike, alike)
            user_has_room = not is_counted or len(own) < self._per_user or _free_one(own, own)
            if self.taken >= self._limit and not _free_one(own, alike):
                raise Overloaded(f"This worker has {self._limit} streams open (max_streams)")
            if not has_room:
                message = f"One turn or session may have {self._per_subject} streams open, as its share of"
                raise RateLimited(f"{message} max_streams and max_streams_per_user", REPLACEABLE_SECONDS)
            if not user_has_room:
                message = f"One user may have {self._per_user} streams open (max_streams_per_user)"
                raise RateLimited(message, REPLACEABLE_SECONDS)
            seat = Seat([self._taken, own, alike], self._lock, subject, client, reopens)
        self._this_thread.seat = weakref.ref(seat)
        return seat

    def on_eviction(self, dismiss: Callable[[], object]) -> None:
        """Call `dismiss` if the request that this thread serves loses its seat, so that it stops waiting."""
        if (reference := getattr(self._this_thread, "seat", None)) and (seat := reference()):
            seat.on_eviction(dismiss)


def _free_one(if_abandoned: Iterable[Seat], if_replaceable: Iterable[Seat]) -> bool:
    """Evict the seats whose clients have left, or else an old one that may be replaced."""
    seats = [seat for seat in islice(if_abandoned, CANDIDATES) if seat.is_abandoned()]
    if not seats:
        replaceable = filter(Seat.is_replaceable, islice(if_replaceable, CANDIDATES))
        seats = sorted(replaceable, key=lambda seat: seat.since)[:1]
    for seat in seats:
        seat.evict()
    return bool(seats)


class Intake:
    """One request's part of its user's share. Closing it twice does no harm."""

    def __init__(self, share: "Share") -> None:
        #: The bytes that it has reserved, which a small body does not.
        self.size = 0
        self._share = share

    def reserve(self, size: int) -> None:
        """Wait, in order of arrival, until the user's other bodies leave room. One alone always fits."""
        share = self._share
        with share.line, share.changed:
            while (used := sum(other.size for other in share.intakes)) and used + size > share.limit:
                share.changed.wait(1)  # a dropped response notifies nobody
            self.size = size

    def hold(self, size: int) -> None:
        """Count the bytes of its response that the client has yet to read. One alone always fits.

        They are in memory already, so waiting for room would save nothing.
        """
        share = self._share
        with share.changed:
            share.unread.pop(self, None)
            if size:
                if (used := sum(share.unread.values())) and used + size > share.limit:
                    message = f"One user may leave {share.limit} bytes unread (max_incoming_bytes_per_user)"
                    raise RateLimited(message)
                share.unread[self] = size

    def close(self) -> None:
        with self._share.changed:
            self._share.intakes.discard(self)
            self._share.changed.notify()


class Share:
    """One user's requests."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.intakes: WeakSet[Intake] = WeakSet()
        self.unread: WeakKeyDictionary[Intake, int] = WeakKeyDictionary()
        self.line = threading.Lock()
        self.changed = threading.Condition()


class Intakes:
    """Bounds one user's requests that are not streams: their number, and the memory for their bodies."""

    def __init__(self, settings: Settings) -> None:
        self._limit = settings.max_incoming_bytes_per_user
        self._by_user: WeakValueDictionary[str, Share] = WeakValueDictionary()
        self._lock = threading.Lock()

    def begin(self, user: str) -> Intake:
        with self._lock:
            share = self._by_user.get(user) or self._by_user.setdefault(user, Share(self._limit))
        with share.changed:
            # A request has room for a small body and its buffers, or for one piece of a long response.
            if len(share.intakes) >= (most := self._limit // (2 * SMALL_BYTES)):
                raise RateLimited(f"One user may send {most} requests at once (max_incoming_bytes_per_user)")
            share.intakes.add(intake := Intake(share))
        return intake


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
