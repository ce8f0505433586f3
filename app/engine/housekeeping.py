"""Deletes what has expired, so that storage grows only with history."""

from functools import partial

from ..adapters.events import now_ms
from ..concurrency import breathe
from ..settings import Settings
from ..store import Database, Sql
from ..store.users import removal
from .attachments import uploads
from .user_data.deletion import Deletion
from .users import fences
from .users.keys import MINUTE_MS


def prune(db: Database, settings: Settings, deletion: Deletion) -> None:
    now = now_ms()
    while turn_ids := removal.expired_turns(db, now):
        with db.transaction(use_reserve=True) as sql:
            removal.retire_spent(sql, turn_ids, now)
        removal.in_slices(db, partial(removal.turns, ids=turn_ids))
        breathe()
    deletion.finish_retired()
    removal.in_slices(db, partial(_expired_rows, settings, now))
    uploads.prune(db)


def _expired_rows(settings: Settings, now: int, sql: Sql) -> removal.Steps:
    uncollected = now - int(settings.pending_ttl_seconds * 1000)
    for table, column, before in (
        ("receipts", "expires_at", now),
        ("inbox", "at", uncollected),
        ("reports", "due_at", uncollected),
        ("tokens", "expires_at", now),
        ("requests", "at", now - MINUTE_MS),
        ("fences", "until", now - fences.LONGEST_MS),
    ):
        yield from removal.rows(sql, table, f"{column} < ?", before)
