"""Session tokens, stored as hashes: each opens one session to a browser."""

from dataclasses import dataclass

from .database import Sql
from .table import Table


@dataclass(slots=True)
class Token:
    hash: str
    session_id: str
    #: The key that the token was issued with. None if the host application authenticates.
    key_id: str | None
    #: The token expires at `idle_at` unless it is used first, and at `expires_at` in any case.
    idle_at: int
    expires_at: int


table = Table("tokens", Token)
insert = table.insert


def get(sql: Sql, hashed: str) -> Token | None:
    return table.one(sql, "WHERE hash = ?", hashed)


def renew(sql: Sql, hashed: str, now: int, idle_at: int) -> bool:
    """Move the token's idle deadline. False if that deadline has already passed."""
    statement = "UPDATE tokens SET idle_at = ? WHERE hash = ? AND idle_at > ? RETURNING 1"
    return bool(sql.run(statement, idle_at, hashed, now))


def lapse(sql: Sql, session_id: str) -> None:
    sql.run("UPDATE tokens SET idle_at = 0 WHERE session_id = ?", session_id)
