"""API keys, stored as hashes, and the requests that count against a key's or a user's rate limit."""

from dataclasses import dataclass

from .database import Sql, Transaction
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


def of_user(sql: Sql, name: str) -> list[Key]:
    return table.all(sql, "WHERE name = ? ORDER BY created_at, id", name)


def of_turns_on(sql: Sql, worker: str) -> list[Key]:
    """The keys of the users who have a turn running on that worker."""
    owners = "SELECT owner FROM turns WHERE expires_at IS NULL AND worker = ?"
    return table.all(sql, f"WHERE name IN ({owners})", worker)


def lock_requests(sql: Transaction, meter: str, since: int) -> tuple[int, int | None]:
    """How many requests were counted under `meter` since then, and when the first of them was."""
    sql.lock(f"requests of {meter}")
    statement = "SELECT count(*), min(at) FROM requests WHERE key_id = ? AND at > ?"
    [(count, first)] = sql.run(statement, meter, since)
    return count, first


def note_request(sql: Sql, meter: str, at: int) -> None:
    sql.run("INSERT INTO requests (key_id, at) VALUES (?, ?)", meter, at)


def forget_request(sql: Transaction, meter: str) -> None:
    """Take back the last request that was counted. Others of the same millisecond look just like it."""
    sql.lock(f"requests of {meter}")
    last = "SELECT max(at) FROM requests WHERE key_id = ?"
    rows = sql.run(f"DELETE FROM requests WHERE key_id = ? AND at = ({last}) RETURNING at", meter, meter)
    for (at,) in rows[1:]:
        note_request(sql, meter, at)
