"""Approvals and questions. Each is settled once, by whoever writes its response first."""

from typing import Literal

import orjson

from .database import Sql

Kind = Literal["permission", "question"]
#: For a permission True, False or "always". For a question the answer, or False if none came.
Response = bool | str


def insert(sql: Sql, turn_id: int, call_id: str, kind: Kind, lapses_at: int) -> None:
    sql.run(
        "INSERT INTO approvals (turn_id, call_id, kind, lapses_at) VALUES (?, ?, ?, ?)"
        " ON CONFLICT DO NOTHING",
        *(turn_id, call_id, kind, lapses_at),
    )


def delete(sql: Sql, turn_id: int, call_id: str) -> None:
    sql.run("DELETE FROM approvals WHERE turn_id = ? AND call_id = ?", turn_id, call_id)


def kind(sql: Sql, turn_id: int, call_id: str) -> Kind | None:
    rows = sql.run("SELECT kind FROM approvals WHERE turn_id = ? AND call_id = ?", turn_id, call_id)
    return rows[0][0] if rows else None


def response(sql: Sql, turn_id: int, call_id: str) -> Response | None:
    rows = sql.run("SELECT response FROM approvals WHERE turn_id = ? AND call_id = ?", turn_id, call_id)
    return orjson.loads(rows[0][0]) if rows and rows[0][0] else None


def settled(sql: Sql, turn_id: int) -> dict[str, Response]:
    statement = "SELECT call_id, response FROM approvals WHERE turn_id = ? AND response IS NOT NULL"
    return {call_id: orjson.loads(response) for call_id, response in sql.run(statement, turn_id)}


def pending(sql: Sql, turn_id: int) -> dict[str, int]:
    """When each of those that have no response yet lapses."""
    statement = "SELECT call_id, lapses_at FROM approvals WHERE turn_id = ? AND response IS NULL"
    return dict(sql.run(statement, turn_id))


def settle(sql: Sql, turn_id: int, call_id: str, response: Response) -> bool:
    statement = (
        "UPDATE approvals SET response = ? WHERE turn_id = ? AND call_id = ? AND response IS NULL RETURNING 1"
    )
    return bool(sql.run(statement, orjson.dumps(response).decode(), turn_id, call_id))


def refuse_pending(sql: Sql, turn_id: int) -> None:
    sql.run("UPDATE approvals SET response = 'false' WHERE turn_id = ? AND response IS NULL", turn_id)
