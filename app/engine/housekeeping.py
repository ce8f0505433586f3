"""Deletes what has expired, so that storage grows only with history."""

import time

from .. import store
from ..adapters.events import now_ms
from ..store import Database

#: This is small, so that each commit releases the write lock quickly.
TURNS_PER_COMMIT = 20


def prune(db: Database) -> None:
    now = now_ms()
    while True:
        with db.transaction() as sql:
            session_ids = store.turns.prune(sql, now, TURNS_PER_COMMIT)
            for session_id in set(session_ids):
                store.sessions.delete_if_spent(sql, session_id)
        if len(session_ids) < TURNS_PER_COMMIT:
            break
        time.sleep(0.005)
    with db.transaction() as sql:
        store.turns.prune_receipts(sql, now)
        store.tokens.prune(sql, now)
