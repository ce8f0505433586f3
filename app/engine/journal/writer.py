"""Commits events, and only then hands them to viewers.

One writer takes whatever all turns have pending into a single commit. The busier the server, the
more each commit carries, and a lone turn or a first token waits for nothing.
"""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from ... import store
from ...concurrency import Queue, breathe, new_flag, new_queue, spawn, take_all
from ...store import Conflict, Sql, StoreFull, StoreUnavailable
from ...store.journal import Entry
from ..worker import Worker
from .stored_events import Event, decode, encode, mended

log = logging.getLogger("turnwire")

# A turn that has this much uncommitted waits for the writer. That bounds its memory while the
# database is away, and gives other turns their chance during a burst.
PENDING_EVENTS = 256
PENDING_BYTES = 256 * 1024
# While several turns write, the writer pauses this long between commits, so that more share each one.
GATHER_SECONDS = 0.004
# A viewer that is behind holds this much of the journal at a time, however slowly its client reads.
REPLAY_ROWS = 256
REPLAY_BYTES = 64 * 1024

NOT_STORED = "The answer could not be stored"
#: It can, after a failover to a replica that lagged, or a crash with `synchronous_commit` off.
LOST = "The database lost part of this answer after it had stored it"


@dataclass(slots=True)
class Batch:
    """Committed events, numbered from `first`. It is 0 for an ending that could not be stored."""

    first: int
    events: list[Event]
    #: What each renderer made of them, shared by all viewers.
    rendered: dict[object, bytes] = field(default_factory=dict)

    @property
    def last(self) -> int:
        return self.first + len(self.events) - 1


class LogClosed(Exception):
    """The turn can take no more events."""


def append_now(sql: Sql, turn_id: int, number: int, event: Event) -> Batch:
    """Add an event in the transaction that begins or ends its turn."""
    store.journal.append(sql, (turn_id, number, number, b"[%b]" % encode(event)))
    return Batch(number, [event])


def read(sql: Sql, turn_id: int, after: int, span: int) -> list[Batch]:
    """The batches that hold the next `span` events. The first may begin before `after`."""
    return [Batch(first, decode(array)) for first, array in store.journal.read(sql, turn_id, after, span)]


def replay(sql: Sql, turn_id: int, after: int) -> tuple[list[Batch], bool]:
    """The next batches, as many as make `REPLAY_BYTES`, and whether there may be more."""
    sizes = store.journal.sizes(sql, turn_id, after, REPLAY_ROWS)
    span, total = 1, 0
    for last, size in sizes:
        span, total = last - after, total + size
        if total >= REPLAY_BYTES:
            break
    return read(sql, turn_id, after, span), total >= REPLAY_BYTES or len(sizes) == REPLAY_ROWS


class Log:
    """The writing end of one turn's journal."""

    def __init__(self, journal: "Journal", turn_id: int, last: int, on_error: Callable[[str], None]) -> None:
        self.turn_id = turn_id
        #: The number of the last committed event.
        self.last = last
        #: The bytes appended so far.
        self.size = 0
        #: Why events were lost. The turn must fail.
        self.error: str | None = None
        #: The turn is stopping, and must not be kept from noticing.
        self.hurry = False
        self.open = True
        self.queued = False
        self._journal = journal
        self._on_error = on_error
        self._events: list[Event] = []
        self._encoded: list[bytes] = []
        self._committed_size = 0
        self._progress = new_flag()

    def append(self, event: Event) -> None:
        if not self.open:
            raise LogClosed
        try:
            encoded = encode(event)
        except TypeError:
            encoded = encode(event := mended(event))
        # On threads the writer may look between these two lines. It goes by the second list.
        self._events.append(event)
        self._encoded.append(encoded)
        self.size += len(encoded)
        if not self.queued:
            self.queued = True
            self._journal.queue.put(self)
        if len(self._encoded) >= PENDING_EVENTS or self.size - self._committed_size >= PENDING_BYTES:
            self.flush(patient=False)
            breathe()

    def expedite(self) -> None:
        """Have what was appended committed without a pause."""
        self._journal.urgent.set()

    def flush(self, *, patient: bool = True) -> None:
        """Wait until all that was appended is committed, or cannot be."""
        while self._encoded and not self.error and not self._journal.stopped.is_set():
            self.expedite()
            self._progress.clear()
            if self.hurry and not patient:
                self._progress.wait(0.001)
                return
            if self._encoded:
                self._progress.wait(0.25)

    @property
    def settled(self) -> bool:
        return not self._encoded

    def pending(self) -> tuple[Entry, int]:
        """The row that would commit what is pending, and how many events that is."""
        encoded = self._encoded[:]
        count = len(encoded)
        return (self.turn_id, self.last + 1, self.last + count, b"[%b]" % b",".join(encoded)), count

    def committed(self, count: int) -> Batch:
        batch = Batch(self.last + 1, self._events[:count], {})
        self.last += count
        self._committed_size += sum(map(len, self._encoded[:count]))
        del self._events[:count], self._encoded[:count]
        self._progress.set()
        return batch

    def fail(self, error: str) -> None:
        self.error = error
        self.open = False
        self._progress.set()
        self._on_error(error)


class Journal:
    def __init__(self, worker: Worker, publish: Callable[[int, Batch], None]) -> None:
        self.queue: Queue[Log | None] = new_queue()
        self.urgent = new_flag()
        self.stopped = worker.stopped
        #: Our turns that have viewers on other workers.
        self.followed: set[int] = set()
        self._worker = worker
        self._publish = publish
        spawn(self._write_forever)

    def close(self) -> None:
        self.queue.put(None)
        self.urgent.set()

    def _write_forever(self) -> None:
        while logs := take_all(self.queue):
            self.urgent.clear()
            try:
                self._write(list(dict.fromkeys(logs)))  # each retry of a commit lets its logs queue again
            except Exception as error:
                log.exception("the journal's writer failed")
                for each in logs:
                    each.fail(f"{NOT_STORED}: {error}")
            if len(logs) > 1:
                self.urgent.wait(GATHER_SECONDS)

    def _write(self, logs: list[Log]) -> None:
        while logs and not self.stopped.is_set():
            try:
                try:
                    self._commit(logs)
                    return
                except Conflict:
                    logs = [each for each in logs if self._reconcile(each)]
            except StoreFull as error:
                for each in logs:
                    each.fail(f"{NOT_STORED}: {error}")
                return
            except StoreUnavailable:
                self.stopped.wait(0.1)

    def _commit(self, logs: list[Log]) -> None:
        entries, taken = [], []
        for each in logs:
            each.queued = False
            entry, count = each.pending()
            if count and not each.error:
                entries.append(entry)
                taken.append((each, count))
        if not entries:
            return
        began = time.perf_counter()
        store.journal.commit(self._worker.db, entries)
        self._worker.metrics.observe("commit_seconds", time.perf_counter() - began)
        for each, count in taken:
            self._publish(each.turn_id, each.committed(count))
        if self.followed:
            self._worker.signals.send("journal", [entry[0] for entry in entries if entry[0] in self.followed])

    def _reconcile(self, each: Log) -> bool:
        """After a conflict: is the turn still ours? A commit that seemed to fail may also have worked."""
        last = store.journal.last(self._worker.db, each.turn_id)
        turn = store.turns.get(self._worker.db, each.turn_id)
        if turn is None or turn.ended:
            each.fail("Another worker ended this turn")
            return False
        if last > each.last:
            self._publish(each.turn_id, each.committed(last - each.last))
        return True
