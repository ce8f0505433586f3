"""Messages: a session's history. Positions have no gaps, so any page costs the same."""

from dataclasses import dataclass
from typing import Any

from ..adapters.history import Role
from .database import Sql
from .search import fold
from .table import Table, as_json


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
    #: The text, folded.
    search: str
    #: A prompt of the app's own, which its user is not shown.
    hidden: bool = False
    #: The bytes that the row takes. `insert` fills it in.
    size: int = 0


table = Table("messages", MessageRow, generated=True)

#: What a message takes with its index entries before it says anything.
ROW_BYTES = 256
#: What `str.strip` removes.
WHITE_SPACE = "".join(filter(str.isspace, map(chr, range(0x3001))))
#: A subquery for the turns that wrote a session's messages from some position on.
TURNS_FROM = "SELECT turn_id FROM messages WHERE session_id = ? AND position >= ?"


def insert(sql: Sql, row: MessageRow) -> MessageRow:
    row.size = ROW_BYTES + len(
        f"{as_json(row.parts)}{row.search}{as_json(row.details)}".encode(errors="replace")
    )
    return table.insert(sql, row)


def between(sql: Sql, session_id: str, start: int, stop: int) -> list[MessageRow]:
    clauses = "WHERE session_id = ? AND position >= ? AND position < ? ORDER BY position"
    return table.all(sql, clauses, session_id, start, stop)


def position_after(sql: Sql, session_id: str, serial: int) -> int | None:
    """The position of the first message that is newer than the one with this serial."""
    statement = "SELECT position FROM messages WHERE session_id = ? AND serial > ? ORDER BY serial LIMIT 1"
    return next((position for (position,) in sql.run(statement, session_id, serial)), None)


def get(sql: Sql, session_id: str, message_id: str) -> MessageRow | None:
    """Ids have no index, so the search begins at the end, where clients look."""
    clauses = "WHERE session_id = ? AND id = ? ORDER BY position DESC LIMIT 1"
    return table.one(sql, clauses, session_id, message_id)


def system_positions(sql: Sql, session_id: str) -> list[int]:
    statement = "SELECT position FROM messages WHERE session_id = ? AND role = 'system' ORDER BY position"
    return [position for (position,) in sql.run(statement, session_id)]


def hidden_positions(sql: Sql, session_id: str) -> list[int]:
    statement = "SELECT position FROM messages WHERE session_id = ? AND hidden = 1 ORDER BY position"
    return [position for (position,) in sql.run(statement, session_id)]


def serial_at(sql: Sql, session_id: str, position: int) -> int:
    """0 if there is no message there."""
    rows = sql.run("SELECT serial FROM messages WHERE session_id = ? AND position = ?", session_id, position)
    return int(rows[0][0]) if rows else 0


def first_prompt(sql: Sql, session_id: str, start: int = 0, opening: str = "") -> MessageRow | None:
    """The user's first message from `start` on that begins with `opening`, but for case and white space."""
    clauses = (
        "WHERE session_id = ? AND position >= ? AND role = 'user' AND hidden = 0"
        " AND substr(ltrim(search, ?), 1, ?) = ? ORDER BY position LIMIT 1"
    )
    return table.one(sql, clauses, session_id, start, WHITE_SPACE, len(folded := fold(opening)), folded)


def prompt_before(sql: Sql, session_id: str, position: int) -> MessageRow | None:
    """The user's last message at `position` or before it."""
    clauses = "WHERE session_id = ? AND position <= ? AND role = 'user' ORDER BY position DESC LIMIT 1"
    return table.one(sql, clauses, session_id, position)


def answer_ids(sql: Sql, session_id: str) -> dict[int, str]:
    """The id of each turn's answer, by the turn's."""
    statement = "SELECT turn_id, id FROM messages WHERE session_id = ? AND role = 'assistant' AND turn_id > 0"
    return dict(sql.run(statement, session_id))


def last_with_state(sql: Sql, session_id: str) -> MessageRow | None:
    return table.one(sql, "WHERE session_id = ? AND state != '{}' ORDER BY position DESC LIMIT 1", session_id)


def sizes(sql: Sql, session_id: str, start: int, stop: int) -> list[int]:
    """The size of each message in a range. This reads only an index."""
    clauses = "WHERE session_id = ? AND position >= ? AND position < ? ORDER BY position"
    return [size for (size,) in sql.run(f"SELECT size FROM messages {clauses}", session_id, start, stop)]


def delete_from(sql: Sql, session_id: str, position: int) -> list[int]:
    """Returns the size of each message that was deleted."""
    statement = "DELETE FROM messages WHERE session_id = ? AND position >= ? RETURNING size"
    return [size for (size,) in sql.run(statement, session_id, position)]
