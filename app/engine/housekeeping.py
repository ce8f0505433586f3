"""Deletes what has expired, so that storage grows only with history."""

import time

from .. import store
from ..adapters.events import now_ms
from ..settings import Settings
from ..store import Database
from .attachments import delivery, uploads
from .users.keys import MINUTE_MS

#: This is small, so that each commit releases the write lock quickly.
TURNS_PER_COMMIT = 20


def prune(db: Database, settings: Settings) -> None:
    now = now_ms()
    while True:
        with db.transaction() as sql:
            session_ids = store.turns.prune(sql, now, TURNS_PER_COMMIT)
            spent = [found for each in set(session_ids) if (found := store.sessions.lock_if_spent(sql, each))]
            for session in spent:
                store.sessions.delete(sql, session.id)
        for session in spent:
            delivery.remove_copies(settings, session)
        if len(session_ids) < TURNS_PER_COMMIT:
            break
        time.sleep(0.005)
    with db.transaction() as sql:
        store.receipts.prune(sql, now)
        store.inbox.prune(sql, now - int(settings.pending_ttl_seconds * 1000))
        store.reports.prune(sql, now - int(settings.pending_ttl_seconds * 1000))
        store.tokens.prune(sql, now)
        store.keys.prune_requests(sql, now - MINUTE_MS)
    uploads.prune(db)
