"""API keys, stored as hashes, and the requests that count against their rate limits."""

from dataclasses import dataclass

from .database import Sql
from .table import Table


@dataclass(slots=True)
class Key:
    #: The key's first characters: enough to name it, too few to use it.
    id: str
    hash: str
    name: str
    plan: str
    #: Turns a minute, or 0 for no limit.
    rpm: int
    #: The agents that the key may use. An empty list allows all agents.
    agents: list[str]
    created_at: int
    revoked_at: int | None = None


table = Table("keys", Key)
insert = table.insert
update = table.update


def everyone(sql: Sql) -> list[Key]:
    return table.all(sql, "ORDER BY created_at, id")


def get(sql: Sql, key_id: str) -> Key | None:
    return table.one(sql, "WHERE id = ?", key_id)


def any_exist(sql: Sql) -> bool:
    return bool(sql.run("SELECT 1 FROM keys LIMIT 1"))


def lock_requests(sql: Sql, key_id: str, since: int) -> tuple[int, int | None]:
    """How many requests a key has made since then, and when it made the first of them."""
    sql.run("SELECT 1 FROM keys WHERE id = ? FOR UPDATE", key_id)
    sql.run("DELETE FROM requests WHERE key_id = ? AND at <= ?", key_id, since)
    [(count, first)] = sql.run("SELECT count(*), min(at) FROM requests WHERE key_id = ?", key_id)
    return count, first


def note_request(sql: Sql, key_id: str, at: int) -> None:
    sql.run("INSERT INTO requests (key_id, at) VALUES (?, ?)", key_id, at)
