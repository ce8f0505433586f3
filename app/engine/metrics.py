"""Counts what this worker does, and adds it to totals in the store, so that any worker can report all."""

import threading
from bisect import bisect_right
from collections import defaultdict, deque
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Literal, get_args

from .. import store
from ..adapters import Usage
from ..adapters.events import TOKEN_KINDS
from ..store import Database, StoreUnavailable
from ..store.turns import Outcome

Counter = Literal["turns", "tokens"]
Histogram = Literal["first_token_seconds", "commit_seconds"]

BUCKETS = (0.0001, 0.0005, 0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0)
#: A histogram is stored as a count under each of these labels, and the label `sum`.
BUCKET_LABELS = (*map(str, BUCKETS), "+Inf")
#: How long a reading waits for the write lock before it leaves out this worker's latest counts.
READING_WAIT_SECONDS = 0.5


@dataclass(frozen=True, slots=True)
class Reading:
    """The metrics of all the workers that share the database."""

    totals: store.counters.Totals
    running_turns: int
    waiting_turns: int
    paused_turns: int
    viewers: int
    workers: int

    def total(self, name: Counter | Histogram, label: str) -> float:
        return self.totals.get((name, label), 0)

    def buckets(self, name: Histogram) -> list[tuple[str, float]]:
        """Each bound, and how many observations were no greater."""
        counts = accumulate(self.total(name, label) for label in BUCKET_LABELS)
        return list(zip(BUCKET_LABELS, counts, strict=True))


class Metrics:
    """Recording is one append and takes no lock, since the journal does it at every commit."""

    def __init__(self, db: Database) -> None:
        self._db = db
        self._recorded: deque[tuple[str, str, float]] = deque()
        self._observed: dict[str, list[float]] = {name: [] for name in get_args(Histogram)}
        self._unsaved: dict[tuple[str, str], float] = defaultdict(float)
        self._saving = threading.Lock()

    def count(self, name: Counter, label: str, amount: float = 1) -> None:
        self._recorded.append((name, label, amount))

    def count_turn(self, outcome: Outcome, usage: Usage) -> None:
        self.count("turns", outcome)
        for kind in TOKEN_KINDS:
            if tokens := getattr(usage, kind):
                self.count("tokens", kind, tokens)

    def observe(self, name: Histogram, seconds: float) -> None:
        self._observed[name].append(seconds)

    def save(self, timeout: float | None = None) -> None:
        """Add this worker's counts to the stored totals. If that fails, they are kept for the next call."""
        if not self._saving.acquire(timeout=-1 if timeout is None else timeout):
            return
        try:
            self._add_up()
            if self._unsaved:
                with self._db.transaction(timeout, durable=False) as sql:
                    store.counters.add(sql, self._unsaved)
                self._unsaved.clear()
        finally:
            self._saving.release()

    def read(self) -> Reading:
        """Report only stored totals. Unsaved counts would seem to drop when another worker answers next."""
        with suppress(StoreUnavailable):
            self.save(READING_WAIT_SECONDS)
        turns, workers = store.turns.count_live(self._db), store.workers.everyone(self._db)
        return Reading(
            totals=store.counters.totals(self._db),
            running_turns=turns.get("running", 0),
            waiting_turns=turns.get("waiting", 0),
            paused_turns=turns.get("paused", 0),
            viewers=sum(worker.viewers for worker in workers),
            workers=sum(not worker.draining for worker in workers),
        )

    def _add_up(self) -> None:
        while self._recorded:
            name, label, amount = self._recorded.popleft()
            self._unsaved[name, label] += amount
        for name, observed in self._observed.items():
            # Every stream waits meanwhile, so thousands of times are sorted rather than visited one by one.
            if seconds := sorted(observed):
                del observed[: len(seconds)]
                ends = [0, *(bisect_right(seconds, bound) for bound in BUCKETS), len(seconds)]
                for label, (start, end) in zip(BUCKET_LABELS, pairwise(ends), strict=True):
                    if end > start:
                        self._unsaved[name, label] += end - start
                self._unsaved[name, "sum"] += sum(seconds)
