"""Approvals and questions. Each is settled once, by whoever writes its response first."""

from typing import Literal, NamedTuple

import orjson

from .database import Sql

Kind = Literal["permission", "question"]
#: For a permission True, False or "always". For a question the answer, or False if none came.
Response = bool | str

IF_PENDING = "WHERE turn_id = ? AND call_id = ? AND response IS NULL RETURNING 1"


class Standing(NamedTuple):
    response: Response | None
    #: When it lapses, or did. It is 0 once the user has responded.
    lapses_at: int
    #: Why the user refused, if they said so.
    reason: str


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


def standing(sql: Sql, turn_id: int, call_id: str) -> Standing | None:
    return next(iter(_standings(sql, "turn_id = ? AND call_id = ?", turn_id, call_id).values()), None)


def settled(sql: Sql, turn_id: int) -> set[str]:
    rows = sql.run("SELECT call_id FROM approvals WHERE turn_id = ? AND response IS NOT NULL", turn_id)
    return {call_id for (call_id,) in rows}


def of_turn(sql: Sql, turn_id: int) -> dict[str, Standing]:
    return _standings(sql, "turn_id = ?", turn_id)


def _standings(sql: Sql, condition: str, *values: object) -> dict[str, Standing]:
    rows = sql.run(f"SELECT call_id, response, lapses_at, reason FROM approvals WHERE {condition}", *values)
    return {call_id: Standing(text and orjson.loads(text), *rest) for call_id, text, *rest in rows}


def settle(sql: Sql, turn_id: int, call_id: str, response: Response, reason: str = "") -> bool:
    statement = f"UPDATE approvals SET response = ?, reason = ?, lapses_at = 0 {IF_PENDING}"
    return bool(sql.run(statement, orjson.dumps(response).decode(), reason, turn_id, call_id))


def lapse(sql: Sql, turn_id: int, call_id: str) -> bool:
    return bool(sql.run(f"UPDATE approvals SET response = 'false' {IF_PENDING}", turn_id, call_id))


def refuse_pending(sql: Sql, turn_id: int) -> None:
    sql.run("UPDATE approvals SET response = 'false' WHERE turn_id = ? AND response IS NULL", turn_id)
