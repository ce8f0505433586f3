"""Signals between workers on any machine, by LISTEN and NOTIFY."""

from collections.abc import Callable
from contextlib import suppress

import orjson
import psycopg

from ...concurrency import Queue, new_flag, new_queue, spawn, take_all
from ..database import Database, Row, StoreError
from ..signals import KEYS_PER_MESSAGE, Keys, Kind, Signals

BACKLOG = 10_000


class NotifySignals(Signals):
    def __init__(
        self, db: Database, connect: Callable[[], psycopg.Connection[Row]], channel: str, worker: str
    ) -> None:
        super().__init__()
        self._channel = channel
        self._db = db
        self._connect = connect
        self._worker = worker
        self._outbox: Queue[tuple[Kind, Keys] | None] = new_queue()
        self._listening = new_flag()
        self._closed = new_flag()

    def start(self) -> None:
        super().start()
        spawn(self._listen)
        spawn(self._notify)
        self._listening.wait(5)

    def close(self) -> None:
        super().close()
        self._closed.set()
        self._outbox.put(None)

    def _transmit(self, kind: Kind, keys: Keys) -> None:
        if self._outbox.qsize() < BACKLOG:
            self._outbox.put((kind, keys))

    def _notify(self) -> None:
        """Send all queued signals in one round trip, with each key only once."""
        while signals := take_all(self._outbox):
            pending: dict[Kind, set[int | str]] = {}
            for kind, keys in signals:
                pending.setdefault(kind, set()).update(keys)
            payloads = [
                orjson.dumps((self._worker, kind, keys[start : start + KEYS_PER_MESSAGE])).decode()
                for kind, keys in ((kind, list(keys)) for kind, keys in pending.items())
                for start in range(0, len(keys), KEYS_PER_MESSAGE)
            ]
            try:
                self._db.run(
                    "SELECT pg_notify(?, each) FROM unnest(?::text[]) AS each", self._channel, payloads
                )
            except StoreError:
                self._closed.wait(0.5)

    def _listen(self) -> None:
        while not self._closed.is_set():
            try:
                with self._connect() as connection:
                    connection.execute(f"LISTEN {self._channel}")
                    self._listening.set()
                    while not self._closed.is_set():
                        for notice in connection.notifies(timeout=1):
                            self._hear(notice.payload)
            except psycopg.Error:
                self._closed.wait(0.5)

    def _hear(self, payload: str) -> None:
        # Any client of the database can send a NOTIFY, with any payload.
        with suppress(orjson.JSONDecodeError):
            match orjson.loads(payload):
                case [sender, str(kind), list(keys)] if sender != self._worker:
                    self._dispatch(kind, [key for key in keys if isinstance(key, int | str)])
