"""Counts what this worker does, and adds it to totals in the store, so that any worker can report all."""

import threading
from bisect import bisect_left
from collections import defaultdict
from typing import Literal

from .. import store
from ..store import Database

Counter = Literal["turns", "tokens"]
Histogram = Literal["first_token_seconds", "commit_seconds"]

BUCKETS = (0.0001, 0.0005, 0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60)
#: A histogram is stored as a count under each of these labels, and the label `sum`.
BUCKET_LABELS = (*map(str, BUCKETS), "+Inf")


class Metrics:
    def __init__(self, db: Database) -> None:
        self._db = db
        self._lock = threading.Lock()
        self._unsaved: dict[tuple[str, str], float] = defaultdict(float)

    def count(self, name: Counter, label: str, amount: float = 1) -> None:
        with self._lock:
            self._unsaved[name, label] += amount

    def observe(self, name: Histogram, seconds: float) -> None:
        with self._lock:
            self._unsaved[name, BUCKET_LABELS[bisect_left(BUCKETS, seconds)]] += 1
            self._unsaved[name, "sum"] += seconds

    def save(self) -> None:
        with self._lock:
            amounts, self._unsaved = self._unsaved, defaultdict(float)
        if not amounts:
            return
        try:
            with self._db.transaction() as sql:
                store.counters.add(sql, amounts)
        except store.StoreError:
            with self._lock:
                for key, amount in amounts.items():
                    self._unsaved[key] += amount
            raise
