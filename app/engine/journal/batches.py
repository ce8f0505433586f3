"""Batches: the events of one turn that were committed together, and how they are read back."""

from dataclasses import dataclass, field

from ... import store
from ...adapters import Text
from ...store import Sql
from ..policy import EVERYTHING, View
from .stored_events import Event, Withheld, decode, encode

# A viewer that is behind holds this much of the journal at a time, however slowly its client reads.
REPLAY_BYTES = 16 * 1024
# It asks for the sizes of a few rows before it asks for many, because SQLite reads each whole row to answer.
REPLAY_ROWS = (4, 32, 256)

NOT_STORED = "The answer could not be stored"
#: This can happen after a failover to a lagging replica, or a crash with `synchronous_commit` off.
LOST = "The database lost part of this answer after it had stored it"


@dataclass(slots=True)
class Batch:
    """Committed events, numbered from `first`. `first` is 0 for an ending that could not be stored."""

    first: int
    events: list[Event]
    #: Each renderer's output for these events, shared by all viewers.
    rendered: dict[object, bytes] = field(default_factory=dict)
    _shown: "Batch | None" = field(default=None, compare=False, repr=False)

    @property
    def last(self) -> int:
        return self.first + len(self.events) - 1

    def through(self, view: View) -> "Batch":
        """What may be seen of it. All viewers of a turn have the same view, and share the result."""
        if view is EVERYTHING or all(type(event) is Text for event in self.events):
            return self
        if self._shown is None:
            self._shown = Batch(self.first, [view(event) or Withheld() for event in self.events])
        return self._shown


def append_now(sql: Sql, turn_id: int, first: int, *events: Event) -> Batch:
    """Add events in the transaction of one of the turn's steps."""
    batch = Batch(first, list(events))
    store.journal.append(sql, (turn_id, first, batch.last, b"[%b]" % b",".join(map(encode, events))))
    return batch


def read(sql: Sql, turn_id: int, after: int, span: int) -> list[Batch]:
    """The batches that hold the next `span` events. The first may begin before `after`."""
    return [Batch(first, decode(array)) for first, array in store.journal.read(sql, turn_id, after, span)]


def replay(sql: Sql, turn_id: int, after: int) -> tuple[list[Batch], bool]:
    """The next batches, up to about `REPLAY_BYTES`, and whether there may be more."""
    for limit in REPLAY_ROWS:
        sizes = store.journal.sizes(sql, turn_id, after, limit)
        if len(sizes) < limit or sum(size for _, size in sizes) >= REPLAY_BYTES:
            break
    span, total = 1, 0
    for last, size in sizes:
        span, total = last - after, total + size
        if total >= REPLAY_BYTES:
            break
    return read(sql, turn_id, after, span), total >= REPLAY_BYTES or len(sizes) == limit
