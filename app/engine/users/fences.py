"""Keeps a user's requests from storing anything while their data is erased or moved, on every worker."""

from collections.abc import Iterator
from contextlib import contextmanager

from ...adapters.events import now_ms
from ...store import Database, Transaction
from ...store.users import fences
from ..errors import Forbidden
from .keys import Caller, digest

#: A fence that could not be lifted lapses after this time, and a lifted one is kept for as long.
LONGEST_MS = 3_600_000


@contextmanager
def fenced(db: Database, worker_id: str, user: str) -> Iterator[None]:
    with db.transaction(use_reserve=True) as sql:
        fence_id = fences.put_up(sql, digest(user), worker_id, now_ms() + LONGEST_MS)
    try:
        yield
    finally:
        with db.transaction(use_reserve=True) as sql:
            fences.lift(sql, digest(user), fence_id, now_ms())


def check(sql: Transaction, caller: Caller) -> None:
    """Call this last in a transaction that stores anything new for the caller, since it takes a lock."""
    if fences.stops(sql, digest(caller.user), caller.arrived_at or now_ms()):
        # Clients repeat a 409, a 429 or a 503 by themselves, which would bring the data back.
        raise Forbidden("Nothing was stored, because this user's data is being erased or moved")
