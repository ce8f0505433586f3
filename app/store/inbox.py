"""Messages from an agent that their user has not collected yet."""

from .database import Sql
from .messages import TURNS_FROM


def insert(sql: Sql, owner: str, agent: str, message: bytes, turn_id: int | None, at: int) -> None:
    statement = "INSERT INTO inbox (owner, agent, message, turn_id, at) VALUES (?, ?, ?, ?, ?)"
    sql.run(statement, owner, agent, message, turn_id, at)


def count(sql: Sql, owner: str, agent: str) -> int:
    return int(sql.run("SELECT count(*) FROM inbox WHERE owner = ? AND agent = ?", owner, agent)[0][0])


def take(sql: Sql, owner: str, agent: str) -> list[bytes]:
    rows = sql.run("DELETE FROM inbox WHERE owner = ? AND agent = ? RETURNING id, message", owner, agent)
    return [message for _, message in sorted(rows)]


def withdraw(sql: Sql, owner: str, agent: str, turn_id: int) -> None:
    sql.run("DELETE FROM inbox WHERE owner = ? AND agent = ? AND turn_id = ?", owner, agent, turn_id)


def delete_from(sql: Sql, owner: str, session_id: str, position: int) -> None:
    """Delete the copies of a session's answers from `position` on."""
    sql.run(f"DELETE FROM inbox WHERE owner = ? AND turn_id IN ({TURNS_FROM})", owner, session_id, position)


def all_of(sql: Sql, owner: str) -> list[tuple[str, bytes]]:
    return sql.run("SELECT agent, message FROM inbox WHERE owner = ? ORDER BY id", owner)
