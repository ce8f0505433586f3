"""A full disk under PostgreSQL, which tells a client of it only by refusing a write."""

import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from .. import messages, sessions
from ..database import Database, StoreFull
from ..migrations import TABLES

#: A table of filler. Deleting a session changes a few rows first, which can take a new page.
RESERVE = "turnwire_reserve"
#: These rows take about 1 MiB, because its pages are left nine tenths empty.
RESERVE_ROWS = 3000
#: After a refused write, the reserve stays as it is for this long, so that deletions have time to use it.
REFILL_SECONDS = 60
#: The disk has room again once a message of this size fits.
PROBE_BYTES = 64 * 1024


class Room:
    def __init__(self, db: Database) -> None:
        self._db = db
        #: Why a write was refused, until there is room again.
        self._refusal: str | None = None
        self._refill_at = 0.0

    @contextmanager
    def watched(self) -> Iterator[None]:
        try:
            yield
        except StoreFull as error:
            self._note(error)
            raise

    def check(self) -> None:
        if refusal := self._refusal:
            raise StoreFull(refusal)

    def release_reserve(self, cause: Exception) -> None:
        self._note(cause)
        with self._db.transaction(vital=True) as sql:
            sql.run(f"DROP TABLE IF EXISTS {RESERVE}")  # `TRUNCATE` would need room itself

    def maintain(self) -> None:
        if self._refusal:
            self._vacuum()
            self._probe()
            self._refusal = None
        elif time.monotonic() >= self._refill_at:
            self._refill_at = time.monotonic() + REFILL_SECONDS
            self._refill()

    def _note(self, error: Exception) -> None:
        self._refusal, self._refill_at = str(error), time.monotonic() + REFILL_SECONDS

    def _vacuum(self) -> None:
        """Make the room of deleted rows usable. Autovacuum waits until a fifth of a table is deleted."""
        for table in TABLES:
            with suppress(StoreFull):  # a table's first VACUUM takes a few pages
                self._db.run(f"VACUUM (SKIP_LOCKED, TRUNCATE false) {table}")

    def _probe(self) -> None:
        key, text = secrets.token_hex(), secrets.token_urlsafe(PROBE_BYTES)
        with self._db.transaction() as sql:
            sessions.insert(sql, sessions.Session(key, owner="", agent="", directory=""))
            messages.insert(sql, messages.MessageRow(0, key, key, 0, "user", None, 0, {}, {}, [], text))
            sql.run("DELETE FROM sessions WHERE id = ?", key)

    def _refill(self) -> None:
        with self._db.transaction() as sql:
            sql.lock(RESERVE)
            sql.run(
                f"CREATE TABLE IF NOT EXISTS {RESERVE} WITH (fillfactor = 10)"
                f" AS SELECT generate_series(1, {RESERVE_ROWS}) AS filler"
            )
