"""Who has anything stored, and handing that to another name."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from .. import sessions
from ..database import Database, Sql
from ..sessions import Session
from . import attachments, reports
from .removal import Steps, some_rows

#: The tables in which a user can have rows without having any in another.
OWNED = ("sessions", "attachments", "inbox", "ledger", "receipts", "reports", "traces")
#: The tables that refer to a session.
OF_SESSION = (
    "attachment_uses",
    "files",
    "former_agents",
    "messages",
    "receipts",
    "tokens",
    "traces",
    "turns",
)
KEY_IS_FREE = "(key NOT IN (SELECT key FROM receipts WHERE owner = ?))"


class Owner(NamedTuple):
    name: str
    sessions: int
    #: When one of those was last updated.
    active_at: int | None


def everyone(db: Database) -> list[Owner]:
    names = " UNION ".join(f"SELECT owner FROM {table}" for table in OWNED)
    statement = (
        f"SELECT names.owner, count(id), max(updated_at) FROM ({names}) AS names"
        " LEFT JOIN sessions ON sessions.owner = names.owner AND deleted = 0 GROUP BY names.owner"
    )
    return sorted(Owner(*row) for row in db.scan(statement))


def has_any(sql: Sql, owner: str) -> bool:
    return any(sql.run(f"SELECT 1 FROM {table} WHERE owner = ? LIMIT 1", owner) for table in OWNED)


def has_live_turns(sql: Sql, owner: str) -> bool:
    return bool(sql.run("SELECT 1 FROM turns WHERE expires_at IS NULL AND owner = ? LIMIT 1", owner))


def some_sessions(sql: Sql, owner: str, limit: int) -> list[Session]:
    """Those with a live turn come first, and alone."""
    live = "SELECT session_id FROM turns WHERE expires_at IS NULL AND owner = ?"
    return sessions.table.all(sql, f"WHERE id IN ({live}) LIMIT ?", owner, limit) or sessions.table.all(
        sql, "WHERE owner = ? LIMIT ?", owner, limit
    )


def rekeyed(sql: Sql, session: Session, key: str) -> Session:
    """Store a session under a key that the server has minted."""
    moved = replace(session, id=key, minted=True, chosen_id=None)
    sessions.update(sql, session, alias=None)
    sessions.table.insert(sql, moved)
    for table in OF_SESSION:
        sql.run(f"UPDATE {table} SET session_id = ? WHERE session_id = ?", key, session.id)
    sql.run("DELETE FROM sessions WHERE id = ?", session.id)
    return moved


def move_session(sql: Sql, session: Session, new: str) -> None:
    """Hand over a locked session, with the rows that its turns made. Its id must be free for `new`."""
    old, key = session.owner, session.id
    sessions.update(sql, session, owner=new)
    for table in "turns", "files":
        sql.run(f"UPDATE {table} SET owner = ? WHERE session_id = ?", new, key)
    # A trace in a home stays with that home.
    sql.run("UPDATE traces SET owner = ? WHERE session_id = ? AND in_home = 0", new, key)
    sql.run(
        f"UPDATE receipts SET owner = ? WHERE owner = ? AND session_id = ? AND {KEY_IS_FREE}",
        new,
        old,
        key,
        new,
    )
    turns = "SELECT turn_id FROM messages WHERE session_id = ?"
    for table in "inbox", "ledger":
        sql.run(f"UPDATE {table} SET owner = ? WHERE owner = ? AND turn_id IN ({turns})", new, old, key)


def attachments_of(sql: Sql, session: Session, owner: str) -> Iterator[tuple[attachments.Upload, bool]]:
    """The session's attachments that are still `owner`'s, and whether another of their sessions has each."""
    used = "SELECT attachment_id FROM attachment_uses WHERE session_id = ?"
    others = (
        "SELECT 1 FROM attachment_uses JOIN sessions ON id = session_id"
        " WHERE attachment_id = ? AND owner = ? AND id != ? LIMIT 1"
    )
    for upload in attachments.table.all(sql, f"WHERE id IN ({used}) AND owner = ?", session.id, owner):
        yield upload, bool(sql.run(others, upload.id, owner, session.id))


def give_copy(sql: Sql, session: Session, upload: attachments.Upload, copy_id: str) -> None:
    """Make a session use a copy of an attachment, which belongs to the session's owner."""
    attachments.insert(sql, replace(upload, id=copy_id, owner=session.owner))
    sql.run(
        "INSERT INTO attachment_chunks SELECT ?, number, data FROM attachment_chunks WHERE attachment_id = ?",
        *(copy_id, upload.id),
    )
    for table, column in ("attachment_uses", "attachment_id"), ("messages", "details"), ("turns", "request"):
        sql.run(
            f"UPDATE {table} SET {column} = replace({column}, ?, ?) WHERE session_id = ? AND {column} LIKE ?",
            *(upload.id, copy_id, session.id, f"%{upload.id}%"),
        )


def note_renamed(sql: Sql, session_id: str, path: str, new_path: str) -> None:
    """A file that the session announced, or a folder with such files, has another path."""
    sql.run(
        "UPDATE files SET path = ? || substr(path, ?) WHERE session_id = ? AND substr(path || '/', 1, ?) = ?",
        *(new_path, len(path) + 1, session_id, len(path) + 1, f"{path}/"),
    )


def move_rest(sql: Sql, old: str, new: str) -> Steps:
    """Hand over what belongs to no session. Of two receipts for one idempotency key, `new`'s stays."""
    sql.run(f"DELETE FROM receipts WHERE owner = ? AND NOT {KEY_IS_FREE}", old, new)
    for table in "attachments", "inbox", "ledger", "receipts":
        while sql.run(
            f"UPDATE {table} SET owner = ? WHERE {some_rows(table, 'owner = ?')} RETURNING 1", new, old
        ):
            yield None
    sql.run(
        "INSERT INTO traces (owner, agent, session, session_id, in_home, due_at)"
        " SELECT ?, agent, session, session_id, in_home, due_at FROM traces WHERE owner = ?"
        " ON CONFLICT DO NOTHING",
        *(new, old),
    )
    sql.run("DELETE FROM traces WHERE owner = ?", old)
    reports.move(sql, old, new)
    sql.run("UPDATE keys SET name = ? WHERE name = ?", new, old)
