"""Deletes any number of rows in small steps, so that no commit holds the database or a worker for long.

Each function is a generator that pauses after a step. It can be dropped there, and called again in the next
transaction. `in_slices` does so.
"""

import time
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate

from .. import inbox, messages, sessions
from ..database import Database, Sql, Transaction
from ..sessions import Session
from . import attachments, traces

Steps = Iterator[object]

SLICE_SECONDS = 0.01
#: What one step deletes at most. A single row may be larger.
STEP_ROWS, STEP_BYTES = 200, 2**20
#: For each table, its key and how many rows make a step. A row that holds a message may have megabytes.
TABLES = {
    "attachment_chunks": ("attachment_id, number", 1),
    "attachments": ("id", STEP_ROWS),
    "fences": ("user_hash, id", STEP_ROWS),
    "files": ("session_id, agent, path", STEP_ROWS),
    "inbox": ("id", 1),
    "ledger": ("owner, at, turn_id", STEP_ROWS),
    "receipts": ("owner, key", STEP_ROWS),
    "reports": ("id", 1),
    "requests": ("key_id, at", STEP_ROWS),
    "tokens": ("hash", STEP_ROWS),
}


def in_slices(db: Database, work: Callable[[Transaction], Steps]) -> None:
    """Do all the steps of `work`, in short transactions. After each, others get as long as it took."""
    while True:
        with db.transaction(use_reserve=True) as sql:
            began = time.monotonic()
            if all(time.monotonic() < began + SLICE_SECONDS for _ in work(sql)):
                return
        time.sleep(min(time.monotonic() - began, 5 * SLICE_SECONDS))


def some_rows(table: str, condition: str) -> str:
    """A condition for one step's worth of the rows that meet `condition`."""
    key, limit = TABLES[table]
    return f"({key}) IN (SELECT {key} FROM {table} WHERE {condition} LIMIT {limit})"


def rows(sql: Sql, table: str, condition: str, *values: object) -> Steps:
    while sql.run(f"DELETE FROM {table} WHERE {some_rows(table, condition)} RETURNING 1", *values):
        yield None


def turns(sql: Sql, ids: list[int]) -> Steps:
    """Each id leaves the list with its turn. A journal goes from its end, so that no viewer finds a gap."""
    last_rows = "SELECT first, length(events) FROM journal WHERE turn_id = ? ORDER BY first DESC LIMIT ?"
    while ids:
        found = sql.run(last_rows, ids[-1], STEP_ROWS + 1)
        if len(found) > (count := _step(found)):
            yield sql.run(
                "DELETE FROM journal WHERE turn_id = ? AND first >= ?", ids[-1], found[count - 1][0]
            )
        else:
            yield sql.run("DELETE FROM turns WHERE id = ?", ids.pop())


def session(sql: Sql, locked: Session) -> Steps:
    """A session without live turns. Its attachments and its traces are left to be removed afterwards."""
    key = locked.id
    while found := sql.run("SELECT id FROM turns WHERE session_id = ? LIMIT ?", key, STEP_ROWS):
        yield from turns(sql, [turn_id for (turn_id,) in found])

    while (position := last_messages(sql, key)) is not None:
        inbox.delete_from(sql, locked.owner, key, position)
        messages.delete_from(sql, key, position)
        yield None

    uses = f"SELECT message_id FROM attachment_uses WHERE session_id = ? LIMIT {STEP_ROWS}"
    statement = f"DELETE FROM attachment_uses WHERE session_id = ? AND message_id IN ({uses})"
    while found := sql.run(f"{statement} RETURNING attachment_id", key, key):
        attachments.expire(sql, (attachment_id for (attachment_id,) in found))
        yield None

    for table in "files", "tokens":
        yield from rows(sql, table, "session_id = ?", key)
    traces.release(sql, key)
    yield sql.run("DELETE FROM sessions WHERE id = ?", key)


def last_messages(sql: Sql, session_id: str) -> int | None:
    """The position from which a session's messages make one step. None if it has none."""
    statement = "SELECT position, size FROM messages WHERE session_id = ? ORDER BY position DESC LIMIT ?"
    found = sql.run(statement, session_id, STEP_ROWS)
    return found[_step(found) - 1][0] if found else None


def all_of(sql: Sql, owner: str) -> Steps:
    """What a user has besides sessions and traces."""
    while found := sql.run("SELECT id FROM attachments WHERE owner = ? LIMIT 1", owner):
        yield from rows(sql, "attachment_chunks", "attachment_id = ?", *found[0])
        yield sql.run("DELETE FROM attachments WHERE id = ?", *found[0])
    for table in "inbox", "receipts", "reports", "ledger":
        yield from rows(sql, table, "owner = ?", owner)


def expired_turns(sql: Sql, now: int) -> list[int]:
    statement = "SELECT id FROM turns WHERE expires_at < ? ORDER BY expires_at LIMIT ?"
    return [turn_id for (turn_id,) in sql.run(statement, now, STEP_ROWS)]


def retire_spent(sql: Sql, turn_ids: Sequence[int], now: int) -> None:
    """Mark the temporary sessions of these turns as deleted, unless they have one that has not expired."""
    sql.run(
        "UPDATE sessions SET deleted = 1, chosen_id = NULL, alias = NULL WHERE temporary = 1"
        f" AND id IN (SELECT session_id FROM turns WHERE id IN ({', '.join('?' * len(turn_ids))}))"
        " AND NOT EXISTS (SELECT 1 FROM turns WHERE session_id = sessions.id"
        " AND (expires_at IS NULL OR expires_at >= ?))",
        *(*turn_ids, now),
    )


def retired(sql: Sql, limit: int) -> list[Session]:
    return sessions.table.all(sql, "WHERE deleted = 1 ORDER BY id LIMIT ?", limit)


def _step(sized: Sequence[tuple[int, ...]]) -> int:
    """How many of these rows, each with its size last, make one step."""
    totals = list(accumulate(row[-1] for row in sized[:STEP_ROWS]))
    return max(1, bisect_right(totals, STEP_BYTES))
