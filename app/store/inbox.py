"""Messages from an agent that their user has not collected yet."""

from .database import Sql


def insert(sql: Sql, owner: str, agent: str, message: bytes, turn_id: int | None) -> None:
    statement = "INSERT INTO inbox (owner, agent, message, turn_id) VALUES (?, ?, ?, ?)"
    sql.run(statement, owner, agent, message, turn_id)


def take(sql: Sql, owner: str, agent: str) -> list[bytes]:
    rows = sql.run("DELETE FROM inbox WHERE owner = ? AND agent = ? RETURNING id, message", owner, agent)
    return [message for _, message in sorted(rows)]


def withdraw(sql: Sql, owner: str, agent: str, turn_id: int) -> None:
    sql.run("DELETE FROM inbox WHERE owner = ? AND agent = ? AND turn_id = ?", owner, agent, turn_id)
