"""Sessions: whose conversation it is, with which agent, and what its runtime has seen."""

from dataclasses import dataclass, field
from typing import Any, Literal

from ..adapters.events import now_ms
from ..adapters.turn import Mode
from .database import Database, Sql
from .table import Table


@dataclass(slots=True)
class Session:
    id: str
    owner: str
    agent: str
    directory: str
    #: A name by which a protocol finds the session. It is unique among the owner's sessions.
    alias: str | None = None
    #: The project whose index lists the session, if any.
    project: str | None = None
    #: A temporary session is left out of lists, and is deleted when its last turn expires.
    temporary: bool = False
    title: str = ""
    pinned: bool = False
    status: Literal["active", "archived"] = "active"
    #: In `human` mode, the agent's unprompted messages are added to the session.
    mode: Literal["bot", "human"] = "bot"
    execution_mode: Mode | None = None
    model: str | None = None
    message_count: int = 0
    #: The runtime's own session holds this many of the messages.
    seen: int = 0
    rewound: bool = False
    #: The turn that left a warm process for the next turn, and the worker that has that process.
    warm_turn: int | None = None
    warm_worker: str | None = None
    created_at: int = field(default_factory=now_ms)
    updated_at: int = field(default_factory=now_ms)
    usage: dict[str, Any] = field(default_factory=dict)
    state: dict[str, Any] = field(default_factory=dict)
    metadata: dict[str, Any] = field(default_factory=dict)


table = Table("sessions", Session)
insert = table.insert
update = table.update

LISTED = "WHERE owner = ? AND temporary = 0"


def get(sql: Sql, session_id: str) -> Session | None:
    return table.one(sql, "WHERE id = ?", session_id)


def lock(sql: Sql, session_id: str) -> Session | None:
    return table.one(sql, "WHERE id = ? FOR UPDATE", session_id)


def id_of_alias(sql: Sql, owner: str, alias: str) -> str | None:
    rows = sql.run("SELECT id FROM sessions WHERE owner = ? AND alias = ?", owner, alias)
    return rows[0][0] if rows else None


def aliases(sql: Sql, owner: str, prefix: str) -> dict[str, str]:
    """Session ids by what follows `prefix` in their alias."""
    rows = sql.run(
        "SELECT alias, id FROM sessions WHERE owner = ? AND alias IS NOT NULL AND substr(alias, 1, ?) = ?",
        *(owner, len(prefix), prefix),
    )
    return {alias.removeprefix(prefix): session_id for alias, session_id in rows}


def page(sql: Sql, owner: str, limit: int, offset: int, agent: str | None = None) -> list[Session]:
    where, values = (f"{LISTED} AND agent = ?", (owner, agent)) if agent else (LISTED, (owner,))
    return table.all(
        sql, f"{where} ORDER BY updated_at DESC, id DESC LIMIT ? OFFSET ?", *values, limit, offset
    )


def count(db: Database, owner: str) -> int:
    return int(db.scan(f"SELECT count(*) FROM sessions {LISTED}", owner)[0][0])


def search(db: Database, owner: str, pattern: str, limit: int) -> list[Session]:
    """The owner's sessions whose title or messages match a lower-case LIKE pattern."""
    rows = db.scan(
        f"{table.select} {LISTED} AND (lower(title) LIKE ? ESCAPE '!' OR EXISTS"
        " (SELECT 1 FROM messages WHERE session_id = sessions.id AND search LIKE ? ESCAPE '!'))"
        " ORDER BY updated_at DESC, id DESC LIMIT ?",
        *(owner, pattern, pattern, limit),
    )
    return [table.load(row) for row in rows]


def lock_human(sql: Sql, owner: str, agent: str) -> list[Session]:
    clauses = "WHERE owner = ? AND agent = ? AND mode = 'human' AND status = 'active' ORDER BY id FOR UPDATE"
    return table.all(sql, clauses, owner, agent)


def delete(sql: Sql, session_id: str) -> None:
    sql.run("DELETE FROM sessions WHERE id = ?", session_id)


def delete_if_spent(sql: Sql, session_id: str) -> None:
    sql.run(
        "DELETE FROM sessions WHERE id = ? AND temporary = 1"
        " AND NOT EXISTS (SELECT 1 FROM turns WHERE session_id = sessions.id)",
        session_id,
    )


def note_adoption(sql: Sql, session_id: str) -> bool:
    """Record an adoption. False if there was one before, so a deleted session's files cannot restore it."""
    return bool(
        sql.run("INSERT INTO adoptions (id) VALUES (?) ON CONFLICT DO NOTHING RETURNING id", session_id)
    )
