"""Fences: while a user is erased or moved, nothing new is stored for them.

A fence stops the requests that arrived before its `until`, however late they come to store anything. It
counts only as long as its worker holds a lease, so a crash locks nobody out. It has a hash for the name.
"""

import secrets

from ..database import Sql, Transaction


def put_up(sql: Transaction, user_hash: str, worker: str, until: int) -> str:
    """Returns its id. Once this is committed, so is all that `stops` has let pass."""
    _lock(sql, user_hash)
    statement = "INSERT INTO fences (user_hash, id, worker, until) VALUES (?, ?, ?, ?)"
    sql.run(statement, user_hash, fence_id := secrets.token_hex(8), worker, until)
    return fence_id


def lift(sql: Sql, user_hash: str, fence_id: str, now: int) -> None:
    statement = "UPDATE fences SET worker = NULL, until = ? WHERE user_hash = ? AND id = ?"
    sql.run(statement, now, user_hash, fence_id)


def stops(sql: Transaction, user_hash: str, arrived_at: int) -> bool:
    _lock(sql, user_hash)
    holds = "worker IS NULL OR worker IN (SELECT id FROM workers)"
    statement = f"SELECT 1 FROM fences WHERE user_hash = ? AND until > ? AND ({holds})"
    return bool(sql.run(statement, user_hash, arrived_at))


def _lock(sql: Transaction, user_hash: str) -> None:
    sql.lock(f"fences of {user_hash}")
