"""Sessions: whose conversation it is, with which agent, and what its runtime has seen."""

from dataclasses import dataclass, field
from typing import Any, Literal

from ..adapters.events import now_ms
from ..adapters.turn import Mode
from .database import Database, Sql
from .scope import Scope
from .search import fold
from .session_keys import public_id
from .table import Table, as_json


@dataclass(slots=True)
class Session:
    #: Its key, which no other session ever has. Clients know the session by its `public_id`.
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
    #: Whether the server generated the id. Otherwise a client chose it.
    minted: bool = False
    #: The id that a client chose. It is unique among the owner's sessions, and a deleted one has none.
    chosen_id: str | None = None
    #: A deleted session is gone for its user, and its row stays only until all that it has is removed.
    deleted: bool = False
    #: Only the app's own `ask` has used it, so it is left out of its user's lists.
    unlisted: bool = False
    #: The bytes of its messages and its metadata.
    size: int = 0
    title: str = ""
    #: The title, folded.
    search: str = ""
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

    @property
    def public_id(self) -> str:
        return public_id(self.id)


table = Table("sessions", Session)


def insert(sql: Sql, session: Session) -> Session:
    session.search, session.size = fold(session.title), _size(session.metadata)
    return table.insert(sql, session)


def update(sql: Sql, session: Session, **changes: Any) -> None:
    if "title" in changes:
        changes["search"] = fold(changes["title"])
    table.update(sql, session, **changes)


def growth(session: Session, metadata: dict[str, Any]) -> int:
    """How many bytes the session gains with this metadata in place of its own."""
    return _size(metadata) - _size(session.metadata)


def _size(metadata: dict[str, Any]) -> int:
    return len(as_json(metadata).encode())


def get(sql: Sql, session_id: str) -> Session | None:
    return table.one(sql, "WHERE id = ?", session_id)


def lock(sql: Sql, session_id: str) -> Session | None:
    return table.one(sql, "WHERE id = ? FOR UPDATE", session_id)


def by_public_id(sql: Sql, owner: str, given: str, *, locked: bool = False) -> Session | None:
    """A session's key finds it too, because that is the id which tools are given."""
    clauses = "WHERE (id = ? AND owner = ? AND deleted = 0) OR (owner = ? AND chosen_id = ?)"
    return table.one(sql, clauses + " FOR UPDATE" * locked, given, owner, owner, given)


def by_alias(sql: Sql, owner: str, alias: str, *, locked: bool = False) -> Session | None:
    return table.one(sql, "WHERE owner = ? AND alias = ?" + " FOR UPDATE" * locked, owner, alias)


def is_within(sql: Sql, scope: Scope, session_id: str) -> bool:
    condition, values = scope.sessions()
    return bool(sql.run(f"SELECT 1 FROM sessions WHERE id = ? AND {condition}", session_id, *values))


def aliases(db: Database, scope: Scope, prefix: str) -> dict[str, str]:
    """Session ids by what follows `prefix` in their alias."""
    condition, values = scope.sessions()
    rows = db.scan(
        f"SELECT alias, id FROM sessions WHERE {condition} AND alias IS NOT NULL AND substr(alias, 1, ?) = ?",
        *(*values, len(prefix), prefix),
    )
    return {alias.removeprefix(prefix): session_id for alias, session_id in rows}


def page(
    db: Database,
    scope: Scope,
    limit: int,
    offset: int = 0,
    *,
    after: Session | None = None,
    agent: str | None = None,
) -> list[Session]:
    """Sessions, the last updated first. `after` continues a list."""
    filters: list[tuple[str, tuple[Any, ...]]] = [_listed(scope)]
    if after:
        filters.append(("(updated_at, id) < (?, ?)", (after.updated_at, after.id)))
    if agent:
        filters.append(("agent = ?", (agent,)))
    rows = db.scan(
        f"{table.select} WHERE {' AND '.join(condition for condition, _ in filters)}"
        " ORDER BY updated_at DESC, id DESC LIMIT ? OFFSET ?",
        *(value for _, values in filters for value in values),
        *(limit, offset),
    )
    return [table.load(row) for row in rows]


def all_of(db: Database, owner: str) -> list[Session]:
    """Every session of a user, the temporary ones and those that are being deleted too."""
    return [
        table.load(row) for row in db.scan(f"{table.select} WHERE owner = ? ORDER BY created_at, id", owner)
    ]


def any_outside(sql: Sql, owner: str, directory: str) -> bool:
    statement = "SELECT 1 FROM sessions WHERE owner = ? AND temporary = 0 AND directory != ? LIMIT 1"
    return bool(sql.run(statement, owner, directory))


def count(db: Database, scope: Scope) -> int:
    condition, values = _listed(scope)
    return int(db.scan(f"SELECT count(*) FROM sessions WHERE {condition}", *values)[0][0])


def totals(sql: Sql, owner: str) -> tuple[int, int]:
    """How many sessions a user has, and their size in bytes, apart from those that they cannot find."""
    [(count, size)] = sql.run(
        "SELECT count(*), sum(size) FROM sessions WHERE owner = ? AND unlisted = 0", owner
    )
    return count, int(size or 0)


def _listed(scope: Scope) -> tuple[str, tuple[str, ...]]:
    condition, values = scope.sessions()
    return f"{condition} AND temporary = 0 AND deleted = 0 AND unlisted = 0", values


def lock_human(sql: Sql, owner: str, agent: str) -> list[Session]:
    human = "mode = 'human' AND status = 'active' AND deleted = 0"
    return table.all(sql, f"WHERE owner = ? AND agent = ? AND {human} ORDER BY id FOR UPDATE", owner, agent)


def note_former_agent(sql: Sql, session: Session) -> None:
    """Call this before a session is switched to another agent."""
    statement = "INSERT INTO former_agents (session_id, agent) VALUES (?, ?) ON CONFLICT DO NOTHING"
    sql.run(statement, session.id, session.agent)


def note_adoption(sql: Sql, session_id: str) -> bool:
    """Record an adoption. False if there was one before, so a deleted session's files cannot restore it."""
    return bool(
        sql.run("INSERT INTO adoptions (id) VALUES (?) ON CONFLICT DO NOTHING RETURNING id", session_id)
    )
