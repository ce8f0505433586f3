"""Commits events, and only then hands them to viewers.

One writer takes whatever all turns have pending into a single commit. It never waits for more, so
each commit carries only what arrived during the last. The busier the server, the more that is.
"""

import logging
import time
from collections.abc import Callable

from ... import store
from ...concurrency import Queue, breathe, new_flag, new_queue, spawn, take_all
from ...store import Conflict, StoreFull, StoreUnavailable
from ...store.journal import Entry
from ...store.turns import StoredTurn
from ..worker import Worker
from .batches import NOT_STORED, Batch
from .stored_events import Event, encode, mended

log = logging.getLogger("turnwire")

# A turn that has this much uncommitted waits for the writer. That bounds its memory while the database is
# unavailable, and lets other turns run during a burst.
PENDING_EVENTS = 256
PENDING_BYTES = 256 * 1024


class LogClosed(Exception):
    """The turn can take no more events."""


class Log:
    """The writing end of one turn's journal. It holds the turn's events until they are committed.

    The turn's greenlet calls `append`, `flush`, `sync` and `close`. The worker's one `Journal` calls
    `take_pending`, and then `committed` or `fail`.
    """

    def __init__(
        self, journal: "Journal", turn: StoredTurn, last: int, size: int, on_error: Callable[[str], None]
    ) -> None:
        self.turn_id = turn.id
        self.worker = turn.worker
        #: The number of the last committed event.
        self.last = last
        #: The bytes appended so far.
        self.size = size
        #: When the log was opened or last committed to, as a `time.monotonic` value.
        self.written_at = time.monotonic()
        #: Why events were lost, if any were. The turn must then fail.
        self.error: str | None = None
        self._journal = journal
        self._on_error = on_error
        self._open = True
        self._queued = False
        self._hurried = False
        self._events: list[Event] = []
        self._encoded: list[bytes] = []
        self._settled_size = size
        self._progress = new_flag()

    def append(self, event: Event) -> None:
        if not self._open:
            raise LogClosed
        try:
            encoded = encode(event)
        except TypeError:
            encoded = encode(event := mended(event))
        # On threads, the writer may run between these two lines. That is safe because it counts by
        # `_encoded`.
        self._events.append(event)
        self._encoded.append(encoded)
        self.size += len(encoded)
        if not self._queued:
            self._queued = True
            self._journal.enqueue(self)
        if len(self._encoded) >= PENDING_EVENTS or self.size - self._settled_size >= PENDING_BYTES:
            self.flush(patient=False)
            breathe()

    def hurry(self) -> None:
        """The turn is stopping, so `append` must no longer keep it waiting for the database."""
        self._hurried = True

    def close(self) -> None:
        """Refuse further events, and wait for the earlier ones to be committed."""
        self._open = False
        self.flush()

    def flush(self, *, patient: bool = True) -> None:
        """Wait until all that was appended is committed, or cannot be."""
        while self._encoded and not self.error and not self._journal.stopped.is_set():
            self._progress.clear()
            if self._hurried and not patient:
                self._progress.wait(0.001)
                return
            if self._encoded:
                self._progress.wait(0.25)

    def sync(self) -> bool:
        """Wait until all that was appended would outlast a power cut. False if the turn is stopping."""
        self.flush(patient=False)
        if not self.settled:
            return False
        try:
            self._journal.sync()
        except StoreFull as error:
            self.fail(f"{NOT_STORED}: {error}")
        return not (self.error or self._hurried)

    @property
    def settled(self) -> bool:
        return not self._encoded

    def take_pending(self) -> Entry | None:
        """The row that would commit what is pending."""
        self._queued = False
        if (encoded := self._encoded[:]) and not self.error:
            return self.turn_id, self.last + 1, self.last + len(encoded), b"[%b]" % b",".join(encoded)
        return None

    def committed(self, last: int, at: float) -> Batch:
        """Hand over the events up to the number `last`."""
        count = last - self.last
        batch = Batch(self.last + 1, self._events[:count], {})
        self.last, self.written_at = last, at
        del self._events[:count], self._encoded[:count]
        if not self._encoded:
            self._settled_size = self.size
            self._progress.set()
        return batch

    def fail(self, error: str) -> None:
        self.error = error
        self._open = False
        self._progress.set()
        self._on_error(error)


class Journal:
    """The worker's one writer. It commits what all logs have pending, and then calls `publish` with it."""

    def __init__(self, worker: Worker, publish: Callable[[int, Batch], None]) -> None:
        self._queue: Queue[Log | None] = new_queue()
        self.enqueue = self._queue.put
        self.sync = worker.db.sync
        self.stopped = worker.stopped
        #: Our turns that have viewers on other workers.
        self._followed: set[int] = set()
        self._worker = worker
        self._publish = publish
        spawn(self._write_forever)

    def follow(self, turn_id: int) -> bool:
        """Signal other workers after each commit of this turn. False if that was already being done."""
        is_new = turn_id not in self._followed
        self._followed.add(turn_id)
        return is_new

    def unfollow(self, turn_id: int) -> None:
        self._followed.discard(turn_id)

    def close(self) -> None:
        self._queue.put(None)

    def _write_forever(self) -> None:
        while logs := take_all(self._queue):
            try:
                # A log can be queued more than once, because each retry of a commit lets it queue again.
                self._write(list(dict.fromkeys(logs)))
            except Exception as error:
                log.exception("the journal's writer failed")
                for each in logs:
                    each.fail(f"{NOT_STORED}: {error}")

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
            if entry := each.take_pending():
                entries.append(entry)
                taken.append((each, entry[2]))
        if not entries:
            return
        began = time.monotonic()
        store.journal.commit(self._worker.db, entries)
        now = time.monotonic()
        for each, last in taken:
            self._publish(each.turn_id, each.committed(last, now))
        self._worker.metrics.observe("commit_seconds", now - began)
        if self._followed:
            self._worker.signals.send(
                "journal", [entry[0] for entry in entries if entry[0] in self._followed]
            )

    def _reconcile(self, each: Log) -> bool:
        """After a conflict, return whether this worker still holds the turn.

        A commit that seemed to fail may have succeeded. If so, its events are published here.
        """
        last = store.journal.last(self._worker.db, each.turn_id)
        turn = store.turns.get(self._worker.db, each.turn_id)
        if turn is None or turn.ended or turn.worker != each.worker:
            each.fail("Another worker ended this turn")
            return False
        if last > each.last:
            self._publish(each.turn_id, each.committed(last, time.monotonic()))
        return True
