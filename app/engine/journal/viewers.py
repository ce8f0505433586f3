"""Viewers: each reads one turn's journal from a cursor, exactly once and in order.

A viewer uses its queue only while the event numbers are consecutive. At the start, at a gap, and after it
falls behind, it reads the store instead. That is how a replay joins the live events without a lock.
"""

import queue
import threading
import time
from collections.abc import Callable, Container, Generator, Iterator
from contextlib import suppress
from typing import Literal, cast

from ... import store
from ...concurrency import Queue, breathe, new_queue
from ...store import StoreFull, StoreUnavailable
from ...store.turns import StoredTurn
from ..worker import Worker
from .batches import LOST, NOT_STORED, Batch, read, replay
from .stored_events import Ended

QUEUED_BATCHES = 32
#: How many events of a turn on another worker are read in one query.
REFRESH_EVENTS = 256
NO_ROOM = f"{NOT_STORED}: the database's disk is full or failing"

Item = Batch | Literal["behind", "heartbeat", "dismissed"]


class Viewer:
    """Iterate to get lists of the batches that are ready. An empty list means that a heartbeat is due.

    They hold only what the turn's user may see. Iteration ends after `Ended`, or before it if the viewer was
    dismissed.
    """

    def __init__(
        self,
        worker: Worker,
        viewers: "Viewers",
        turn: StoredTurn,
        cursor: int,
        until: Callable[[], bool] | None,
    ) -> None:
        self.turn = turn
        self.cursor = cursor
        self.ended: Ended | None = None
        #: Set this if the client comes back by itself after a dismissal, and loses nothing by it.
        self.reconnects = False
        self._until = until
        self._view = worker.policy.view(turn.agent)
        self._quiet_since = time.monotonic()
        self._worker = worker
        self._viewers = viewers
        self._is_reading = False
        self._behind = True
        self._queue: Queue[Item] = new_queue()

    def __iter__(self) -> Iterator[list[Batch]]:
        self._is_reading = True
        try:
            self._viewers.add(self)
            self._worker.seats.on_eviction(lambda: self.nudge("dismissed"))
            self._set_alarm()
            while self.ended is None:
                item = None if self._behind else self._queue.get()
                # Nearly always, the next events have come and nothing else has.
                if type(item) is Batch and item.first == self.cursor + 1 and not self._queue.qsize():
                    self.cursor += len(item.events)
                    if type(item.events[-1]) is Ended:
                        yield from self._finish([item])
                    else:
                        yield [item.through(self._view)]
                elif not (yield from self._gather(item)):
                    return
        finally:
            self._is_reading = False
            self._worker.wheel.cancel(self.tick)
            self._viewers.remove(self)

    def note_sent(self) -> None:
        """Call this after each write to the client, because a heartbeat is due only after a silence."""
        self._quiet_since = time.monotonic()

    def tick(self, now: float) -> None:
        """Do what is due, and set the alarm for the next heartbeat or the next look at `until`."""
        if self._until and self._until():
            self.nudge("dismissed")
        elif now - self._quiet_since >= self._worker.settings.heartbeat_seconds:
            self._quiet_since = now
            self.nudge("heartbeat")
        self._set_alarm()

    def _set_alarm(self) -> None:
        if self._is_reading:
            seconds = 0 if self._until else self._worker.settings.heartbeat_seconds
            self._worker.wheel.set(self.tick, self._quiet_since + seconds)

    def offer(self, batch: Batch) -> None:
        if self._queue.qsize() < QUEUED_BATCHES or not batch.first:
            self._queue.put(batch)
        else:
            self.fall_behind()

    def fall_behind(self) -> None:
        """Make the viewer read its next events from the store."""
        if not self._behind:
            self._behind = True
            self._queue.put("behind")

    def nudge(self, why: Literal["heartbeat", "dismissed"]) -> None:
        if self._queue.qsize() <= QUEUED_BATCHES + 1:
            self._queue.put(why)

    def _gather(self, item: Item | None) -> Generator[list[Batch], None, bool]:
        """Yield all that is ready, from the store and the queue. False if the viewer was dismissed."""
        batches: list[Batch] = []
        if item is None and not self._catch_up(batches):
            with suppress(queue.Empty):
                item = self._queue.get(True, 0.25)
        items = [item, *(self._queue.get() for _ in range(self._queue.qsize()))]
        for each in items:
            if isinstance(each, Batch) and self.ended is None:
                self._take(each, batches)
        is_dismissed = "dismissed" in items
        if self.ended:
            yield from self._finish(batches)
        elif batches or ("heartbeat" in items and not is_dismissed):
            yield [batch.through(self._view) for batch in batches]
        return not is_dismissed

    def _finish(self, batches: list[Batch]) -> Iterator[list[Batch]]:
        """Yield the last batch, which has the ending, once it is on the disk. The others do not wait."""
        *earlier, last = batches
        self.ended = None
        if earlier:
            yield [batch.through(self._view) for batch in earlier]
        try:
            if last.first:
                self._worker.db.sync()
        except StoreFull:
            last = Batch(0, [Ended("failed", NO_ROOM)])
        self.ended = cast(Ended, last.events[-1])
        yield [last.through(self._view)]

    def _catch_up(self, batches: list[Batch]) -> bool:
        """Read the next batches from the store. False if the store is unavailable."""
        self._behind = False
        db = self._worker.db.within(self._worker.settings.heartbeat_seconds / 4)
        try:
            stored, more = replay(db, self.turn.id, self.cursor)
        except StoreUnavailable:
            self._behind = True
            return False
        for batch in stored:
            if batch.first > self.cursor + 1:
                self._take(Batch(0, [Ended("failed", LOST)]), batches)
                return True
            self._take(batch, batches)
        if more:
            self._behind = True
            breathe()  # a long replay to a fast client never blocks, and would starve other greenlets
        return True

    def _take(self, batch: Batch, batches: list[Batch]) -> None:
        if batch.first != self.cursor + 1 and batch.first:
            if batch.first > self.cursor:
                self._behind = True
                return
            if batch.last <= self.cursor:
                return
            batch = Batch(self.cursor + 1, batch.events[self.cursor + 1 - batch.first :])
        batches.append(batch)
        self.cursor += len(batch.events) if batch.first else 0
        if type(last := batch.events[-1]) is Ended:
            self.ended = last


class Feed:
    """This worker's viewers of one turn."""

    def __init__(self) -> None:
        self.viewers: tuple[Viewer, ...] = ()
        #: For a turn that runs elsewhere: the last event that its viewers were offered.
        self.position: int | None = None


class Viewers:
    """All the viewers on this worker.

    A turn that runs here reaches them through `publish`. For a turn on another worker, `refresh` reads the
    store once for all of them.
    """

    def __init__(self, worker: Worker, running: Container[int]) -> None:
        """`running` has the ids of the turns that run on this worker."""
        self._worker = worker
        self._running = running
        self._feeds: dict[int, Feed] = {}
        self._lock = threading.Lock()
        worker.signals.on("journal", self.refresh)
        worker.signals.on("disk full", self.abandon_for_want_of_room)

    def __iter__(self) -> Iterator[Viewer]:
        return (viewer for feed in list(self._feeds.values()) for viewer in feed.viewers)

    def view(self, turn: StoredTurn, cursor: int = 0, *, until: Callable[[], bool] | None = None) -> Viewer:
        """`until` is polled a few times a second. Once it returns True, the viewer is dismissed."""
        return Viewer(self._worker, self, turn, cursor, until)

    def add(self, viewer: Viewer) -> None:
        turn = viewer.turn
        with self._lock:
            self._feeds.setdefault(turn.id, Feed()).viewers += (viewer,)
        if self._worker.stopped.is_set():
            viewer.nudge("dismissed")
        elif not (turn.ended or turn.id in self._running):
            self._worker.signals.send("follow", [turn.id])

    def remove(self, viewer: Viewer) -> None:
        with self._lock:
            feed = self._feeds[viewer.turn.id]
            feed.viewers = tuple(other for other in feed.viewers if other is not viewer)
            if not feed.viewers:
                del self._feeds[viewer.turn.id]

    def publish(self, turn_id: int, batch: Batch) -> None:
        if feed := self._feeds.get(turn_id):
            if batch.first:
                feed.position = batch.last
            for viewer in feed.viewers:
                viewer.offer(batch)

    def abandon(self, turn_id: int, error: str) -> None:
        """Give a turn's viewers an ending that is not in its journal."""
        self.publish(turn_id, Batch(0, [Ended("failed", error)]))

    def abandon_for_want_of_room(self, turn_id: int) -> None:
        self.abandon(turn_id, NO_ROOM)

    def refresh(self, turn_id: int) -> None:
        """Read what another worker has committed, once for all viewers here."""
        if (feed := self._feeds.get(turn_id)) is None:
            return
        # The viewers' cursors may be far behind, so each viewer catches up from the store at its own pace.
        if (position := feed.position) is None:
            feed.position = store.journal.last(self._worker.db, turn_id)
            for viewer in feed.viewers:
                viewer.fall_behind()
            return
        while batches := read(self._worker.db, turn_id, position, REFRESH_EVENTS):
            for batch in batches:
                self.publish(turn_id, batch)
            if batches[-1].last < position + REFRESH_EVENTS:
                return
            position = batches[-1].last

    def follow_remote_turns(self) -> None:
        """Poll the store for new events of turns on other workers, in case a signal was lost."""
        remote = {
            turn_id: feed for turn_id, feed in self._feeds.copy().items() if turn_id not in self._running
        }
        self._worker.signals.send("follow", list(remote))
        lasts = store.journal.lasts(self._worker.db, list(remote))
        for turn_id, feed in remote.items():
            if turn_id not in lasts:
                self.abandon(turn_id, "The stream expired, or its session was deleted")
            elif lasts[turn_id] != feed.position:
                self.refresh(turn_id)
