"""Traces: the ids of the sessions that runtimes store, so that those can be erased with ours.

A trace is in use until it is released. From then on it has a `due_at`, and stays until it has been erased.
"""

from collections.abc import Iterator
from typing import NamedTuple

from ..database import Database, Sql

#: The longest pause between two attempts to erase a trace.
WEEK_MS = 7 * 86_400_000


class Trace(NamedTuple):
    agent: str
    #: Whether the runtime stores it in its user's own home for that agent.
    in_home: bool
    #: The runtime's id.
    session: str
    #: The key of our session. It is empty in some rows from before schema 0008.
    session_id: str
    attempts: int
    #: Whether our session is gone. Otherwise it has only stopped using this one.
    is_orphan: bool


SELECT = (
    "SELECT agent, in_home, session, session_id, attempts,"
    " NOT EXISTS (SELECT 1 FROM sessions WHERE id = session_id) FROM traces"
)
ONE = "WHERE owner = ? AND agent = ? AND session = ? AND session_id = ?"


def note(sql: Sql, owner: str, agent: str, session: str, session_id: str, *, in_home: bool = False) -> None:
    """A turn that would not stop may note one after its session was deleted, which is then due at once."""
    due_at = None if sql.run("SELECT 1 FROM sessions WHERE id = ? FOR UPDATE", session_id) else 0
    sql.run(
        "INSERT INTO traces (owner, agent, session, session_id, in_home, due_at) VALUES (?, ?, ?, ?, ?, ?)"
        " ON CONFLICT (owner, agent, session, session_id) DO UPDATE SET due_at = ?, attempts = 0",
        *(owner, agent, session, session_id, int(in_home), due_at, due_at),
    )


def release(sql: Sql, session_id: str, due_at: int = 0, *, only_in_home: bool = False) -> None:
    """Have a session's traces erased, but for any that another session uses too."""
    its, values = "session_id = ? AND in_home >= ?", (session_id, int(only_in_home))
    if sql.run(f"UPDATE traces SET due_at = ? WHERE {its} RETURNING 1", due_at, *values):
        sql.run(
            f"DELETE FROM traces WHERE {its} AND EXISTS (SELECT 1 FROM traces AS other"
            " WHERE (other.owner, other.agent, other.session) = (traces.owner, traces.agent, traces.session)"
            " AND other.due_at IS NULL AND other.session_id != '')",
            *values,
        )


def release_all_of(sql: Sql, owner: str) -> None:
    sql.run("UPDATE traces SET due_at = 0 WHERE owner = ? AND due_at IS NULL", owner)


def released_of(db: Database, owner: str) -> list[Trace]:
    return [Trace(*row) for row in db.scan(f"{SELECT} WHERE owner = ? AND due_at IS NOT NULL", owner)]


def any_due(sql: Sql, owner: str, now: int) -> bool:
    return bool(sql.run("SELECT 1 FROM traces WHERE owner = ? AND due_at <= ? LIMIT 1", owner, now))


def owners_due(db: Database, now: int) -> list[str]:
    return [owner for (owner,) in db.scan("SELECT DISTINCT owner FROM traces WHERE due_at <= ?", now)]


def claim(sql: Sql, owner: str, now: int, pause_ms: int, limit: int) -> list[Trace]:
    """Take due traces for one attempt. They are due again after a pause, which doubles each time."""
    statement = f"{SELECT} WHERE owner = ? AND due_at <= ? ORDER BY session DESC LIMIT ? FOR UPDATE"
    traces = [Trace(*row) for row in sql.run(statement, owner, now, limit)]
    for trace in traces:
        due_at = now + min(pause_ms << trace.attempts, WEEK_MS)
        sql.run(f"UPDATE traces SET due_at = ?, attempts = attempts + 1 {ONE}", due_at, *_key(owner, trace))
    return traces


def delete(sql: Sql, owner: str, traces: Iterator[Trace]) -> Iterator[object]:
    """Steps for `removal.in_slices`. A trace that was noted again meanwhile stays."""
    for trace in traces:
        yield sql.run(f"DELETE FROM traces {ONE} AND due_at IS NOT NULL", *_key(owner, trace))


def _key(owner: str, trace: Trace) -> tuple[str, ...]:
    return owner, trace.agent, trace.session, trace.session_id
