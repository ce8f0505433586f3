"""Attachments: the files that users send. One is kept while a message uses it, and else until it expires."""

from collections.abc import Iterable
from dataclasses import dataclass

from ..database import Sql
from ..scope import Scope
from ..table import Table


@dataclass(slots=True)
class Upload:
    id: str
    owner: str
    #: The `agents_of` the scope that it was uploaded in.
    agents: str
    name: str
    media_type: str
    size: int
    #: The hash of its bytes. It is empty unless all of them are stored.
    digest: str
    #: When to look whether any message uses it. None if one is known to.
    expires_at: int | None


table = Table("attachments", Upload)
insert = table.insert
update = table.update

USED = "EXISTS (SELECT 1 FROM attachment_uses WHERE attachment_id = attachments.id)"
#: An owner's attachments at some time, without those that only wait to be deleted.
KEPT = f"WHERE owner = ? AND (expires_at IS NULL OR expires_at > ? OR {USED})"


def agents_of(scope: Scope) -> str:
    return " ".join(sorted(scope.agents))


def get(sql: Sql, scope: Scope, attachment_id: str, now: int) -> Upload | None:
    """A scope with only some agents has what was uploaded in it, and what its sessions use."""
    clauses, values = f"{KEPT} AND id = ?", [scope.owner, now, attachment_id]
    if scope.agents:
        condition, more = scope.sessions()
        using = "SELECT session_id FROM attachment_uses WHERE attachment_id = attachments.id"
        clauses += (
            f" AND (agents = ? OR EXISTS (SELECT 1 FROM sessions WHERE id IN ({using}) AND {condition}))"
        )
        values += [agents_of(scope), *more]
    return table.one(sql, clauses, *values)


def lock_same(sql: Sql, scope: Scope, name: str, digest: str, now: int) -> Upload | None:
    clauses = f"{KEPT} AND digest = ? AND name = ? AND agents = ? FOR UPDATE"
    return table.one(sql, clauses, scope.owner, now, digest, name, agents_of(scope))


def all_of(sql: Sql, owner: str, now: int) -> list[Upload]:
    return table.all(sql, f"{KEPT} AND digest != '' ORDER BY name, id", owner, now)


def totals(sql: Sql, owner: str) -> tuple[int, int]:
    """How many attachments a user has, and their size in bytes, with those that wait to be deleted."""
    [(count, size)] = sql.run("SELECT count(*), sum(size) FROM attachments WHERE owner = ?", owner)
    return count, int(size or 0)


def add_chunk(sql: Sql, attachment_id: str, number: int, data: bytes) -> None:
    statement = "INSERT INTO attachment_chunks (attachment_id, number, data) VALUES (?, ?, ?)"
    sql.run(statement, attachment_id, number, data)


def chunk(sql: Sql, attachment_id: str, number: int) -> bytes | None:
    statement = "SELECT data FROM attachment_chunks WHERE attachment_id = ? AND number = ?"
    return next((bytes(data) for (data,) in sql.run(statement, attachment_id, number)), None)


def use(sql: Sql, owner: str, attachment_id: str, session_id: str, message_id: str) -> bool:
    """Keep an attachment for a message. False if the owner has no such attachment."""
    statement = "UPDATE attachments SET expires_at = NULL WHERE id = ? AND owner = ? AND digest != ''"
    if found := bool(sql.run(f"{statement} RETURNING 1", attachment_id, owner)):
        sql.run(
            "INSERT INTO attachment_uses (session_id, message_id, attachment_id) VALUES (?, ?, ?)"
            " ON CONFLICT DO NOTHING",
            *(session_id, message_id, attachment_id),
        )
    return found


def ids_in(sql: Sql, session_id: str) -> set[str]:
    statement = "SELECT attachment_id FROM attachment_uses WHERE session_id = ?"
    return {attachment_id for (attachment_id,) in sql.run(statement, session_id)}


def release(sql: Sql, session_id: str, position: int = 0) -> None:
    """Call this before a session's messages are deleted from `position` on."""
    staying = "SELECT id FROM messages WHERE session_id = ? AND position < ?"
    rows = sql.run(
        f"DELETE FROM attachment_uses WHERE session_id = ? AND message_id NOT IN ({staying})"
        " RETURNING attachment_id",
        *(session_id, session_id, position),
    )
    expire(sql, (attachment_id for (attachment_id,) in rows))


def expire(sql: Sql, ids: Iterable[str]) -> None:
    """Have these deleted, but for those that a message uses."""
    for attachment_id in sorted(set(ids)):  # in one order, so that two transactions cannot deadlock
        sql.run("UPDATE attachments SET expires_at = 0 WHERE id = ?", attachment_id)


def any_expired(sql: Sql, owner: str, now: int) -> bool:
    return bool(sql.run("SELECT 1 FROM attachments WHERE owner = ? AND expires_at <= ? LIMIT 1", owner, now))


def prune_one(sql: Sql, now: int, owner: str | None = None) -> bool:
    """Delete a piece of an attachment that has expired, unless it is used. False if none has expired."""
    # The row is locked first, so that the next statements see every use that was added or removed meanwhile.
    of_owner, values = ("", [now]) if owner is None else ("AND owner = ?", [now, owner])
    if upload := table.one(sql, f"WHERE expires_at <= ? {of_owner} LIMIT 1 FOR UPDATE", *values):
        last = "SELECT max(number) FROM attachment_chunks WHERE attachment_id = ?"
        if sql.run(f"SELECT 1 FROM attachments WHERE id = ? AND {USED}", upload.id):
            update(sql, upload, expires_at=None)
        elif number := sql.run(last, upload.id)[0][0]:
            update(sql, upload, digest="")
            sql.run("DELETE FROM attachment_chunks WHERE attachment_id = ? AND number = ?", upload.id, number)
        else:
            sql.run("DELETE FROM attachments WHERE id = ?", upload.id)
    return upload is not None
