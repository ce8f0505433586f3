"""Session tokens, stored as hashes: each opens one session to a browser."""

from dataclasses import dataclass

from .database import Sql
from .table import Table


@dataclass(slots=True)
class Token:
    hash: str
    session_id: str
    #: The key that it was issued with. None if the host application authenticates.
    key_id: str | None
    #: It lapses then unless it is used, and at `expires_at` in any case.
    idle_at: int
    expires_at: int


table = Table("tokens", Token)
insert = table.insert
update = table.update


def get(sql: Sql, hashed: str) -> Token | None:
    return table.one(sql, "WHERE hash = ?", hashed)


def prune(sql: Sql, now: int) -> None:
    sql.run("DELETE FROM tokens WHERE expires_at < ?", now)
