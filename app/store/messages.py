"""Messages: a session's history. Positions have no gaps, so any page costs the same."""

from dataclasses import dataclass
from typing import Any

from ..adapters.history import Role
from .database import Sql
from .table import Table


@dataclass(slots=True)
class MessageRow:
    #: Increases with every message of a session, even after a truncation.
    serial: int
    id: str
    session_id: str
    position: int
    role: Role
    turn_id: int | None
    created_at: int
    details: dict[str, Any]
    #: The runtime's state just after this message, to rewind to.
    state: dict[str, Any]
    parts: list[Any]
    #: The text in lower case.
    search: str


table = Table("messages", MessageRow, generated=True)
insert = table.insert


def between(sql: Sql, session_id: str, start: int, stop: int) -> list[MessageRow]:
    clauses = "WHERE session_id = ? AND position >= ? AND position < ? ORDER BY position"
    return table.all(sql, clauses, session_id, start, stop)


def after(sql: Sql, session_id: str, serial: int, limit: int) -> list[MessageRow]:
    return table.all(
        sql, "WHERE session_id = ? AND serial > ? ORDER BY position LIMIT ?", session_id, serial, limit
    )


def get(sql: Sql, session_id: str, message_id: str) -> MessageRow | None:
    return table.one(sql, "WHERE session_id = ? AND id = ?", session_id, message_id)


def last_with_state(sql: Sql, session_id: str) -> MessageRow | None:
    return table.one(sql, "WHERE session_id = ? AND state != '{}' ORDER BY position DESC LIMIT 1", session_id)


def first_match(sql: Sql, session_id: str, pattern: str) -> MessageRow | None:
    clauses = "WHERE session_id = ? AND search LIKE ? ESCAPE '!' ORDER BY position LIMIT 1"
    return table.one(sql, clauses, session_id, pattern)


def delete_from(sql: Sql, session_id: str, position: int) -> int:
    statement = "DELETE FROM messages WHERE session_id = ? AND position >= ? RETURNING 1"
    return len(sql.run(statement, session_id, position))
