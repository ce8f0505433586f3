"""Turns: a prompt, its status, and the worker that holds it. A row is deleted when its stream expires."""

import uuid
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, Literal

from .database import Sql
from .messages import TURNS_FROM
from .scope import Scope
from .session_keys import public_id
from .table import Table, as_json

Outcome = Literal["completed", "failed", "cancelled", "interrupted"]
Status = Literal["waiting", "running", "paused"] | Outcome
#: What clients have done with the turn's stream. Only one that was never opened can be dropped.
Attention = Literal["unopened", "opened", "forgotten", "dropped"]


@dataclass(slots=True)
class StoredTurn:
    id: int
    stream_id: str
    session_id: str
    owner: str
    agent: str
    status: Status
    attention: Attention
    worker: str | None
    cancel_requested: bool
    #: The position of the prompt among the session's messages. None until the turn begins.
    position: int | None
    created_at: int
    #: None until the turn ends.
    expires_at: int | None
    request: dict[str, Any]
    #: Whether the host's `after_turn` is to get its answer.
    reported: bool = False
    #: What it has used so far, for the worker that ends or continues it if its own worker dies.
    tally: dict[str, Any] = field(default_factory=dict)
    #: Whether it runs in such a way that it can pause.
    continues: bool = False
    #: For a paused turn that waits for its user: when that wait lapses. Otherwise 0.
    wake_at: int = 0
    #: Its prompt is the app's own, which its user is not shown.
    hidden: bool = False

    @property
    def ended(self) -> bool:
        return self.expires_at is not None

    @property
    def answer_id(self) -> str:
        """The id that its answer has in the history. Some protocols tell it before the answer begins."""
        return str(uuid.uuid5(uuid.NAMESPACE_URL, self.stream_id))

    @property
    def public_session_id(self) -> str:
        return public_id(self.session_id)


table = Table("turns", StoredTurn, generated=True)
insert = table.insert
update = table.update

LIVE = "WHERE expires_at IS NULL"
# Workers poll for these every second. Filtering by `worker` and not by `status` lets one index serve both.
NOWHERE = f"{LIVE} AND worker IS NULL"
RUNNING = f"{LIVE} AND worker IS NOT NULL"


def get(sql: Sql, turn_id: int) -> StoredTurn | None:
    return table.one(sql, "WHERE id = ?", turn_id)


def by_stream(sql: Sql, stream_id: str) -> StoredTurn | None:
    return table.one(sql, "WHERE stream_id = ?", stream_id)


def live(sql: Sql, session_id: str) -> list[StoredTurn]:
    """The session's running or paused turn, then its waiting ones."""
    return table.all(sql, f"{LIVE} AND session_id = ? ORDER BY id", session_id)


def active(sql: Sql, scope: Scope) -> list[tuple[str, str, bool, bool]]:
    """Each live turn's stream id, public session id, whether it asks, and whether its prompt is hidden."""
    condition, values = scope.turns()
    rows = sql.run(
        "SELECT stream_id, session_id,"
        " EXISTS (SELECT 1 FROM approvals WHERE turn_id = turns.id AND response IS NULL), hidden"
        f" FROM turns {LIVE} AND {condition} AND attention != 'dropped'"
        " AND NOT EXISTS (SELECT 1 FROM sessions WHERE id = turns.session_id AND unlisted = 1) ORDER BY id",
        *values,
    )
    return [
        (stream, public_id(session), bool(asking), bool(hidden)) for stream, session, asking, hidden in rows
    ]


def ready(sql: Sql, now: int) -> dict[int, tuple[str, str]]:
    """The session and the agent of each turn that waits for nothing but a worker, the oldest first."""
    rows = sql.run(
        f"SELECT id, session_id, agent FROM turns AS next {NOWHERE} AND wake_at <= ? AND NOT EXISTS"
        f" (SELECT 1 FROM turns {LIVE} AND session_id = next.session_id AND id < next.id) ORDER BY id",
        now,
    )
    return {turn_id: (session_id, agent) for turn_id, session_id, agent in rows}


def waiting(sql: Sql) -> set[int]:
    """The turns that wait for a worker, or for the turn ahead of them."""
    return {turn_id for (turn_id,) in sql.run(f"SELECT id FROM turns {NOWHERE} AND wake_at = 0")}


def parked_sessions(sql: Sql) -> set[str]:
    """The sessions in which nothing happens until the user responds."""
    return {
        session_id for (session_id,) in sql.run(f"SELECT session_id FROM turns {NOWHERE} AND wake_at > 0")
    }


def any_live(sql: Sql, session_id: str) -> bool:
    return bool(sql.run(f"SELECT 1 FROM turns {LIVE} AND session_id = ? LIMIT 1", session_id))


def count_of(sql: Sql, owner: str, replacing_in: str = "") -> int:
    """How many turns a user has running or waiting, but for those that were interrupted in one session."""
    statement = (
        f"SELECT count(*) FROM turns {LIVE} AND owner = ? AND (session_id != ? OR cancel_requested = 0)"
    )
    return int(sql.run(statement, owner, replacing_in)[0][0])


def tallies_of(sql: Sql, owner: str, but_for: int) -> list[dict[str, Any]]:
    """What a user's other turns that have not ended have used so far."""
    return [turn.tally for turn in table.all(sql, f"{LIVE} AND owner = ? AND id != ?", owner, but_for)]


def others_running(sql: Sql, owner: str) -> bool:
    return bool(sql.run(f"SELECT 1 FROM turns {RUNNING} AND owner != ? LIMIT 1", owner))


def note_opened(sql: Sql, turn_id: int, expires_at: int) -> None:
    """Mark the turn's stream as opened. If the turn has ended, it now expires no later than `expires_at`."""
    sql.run(
        "UPDATE turns SET attention = 'opened',"
        " expires_at = CASE WHEN expires_at > ? THEN ? ELSE expires_at END"
        " WHERE id = ? AND attention != 'dropped'",
        *(expires_at, expires_at, turn_id),
    )


def holds_just(sql: Sql, worker: str, turn_ids: Collection[int]) -> bool:
    """Whether a worker holds these turns and no others, and none was asked to stop. It goes by a checksum."""
    sums = "count(*), coalesce(sum(id), 0), coalesce(sum(cancel_requested), 0)"
    return sql.run(f"SELECT {sums} FROM turns {LIVE} AND worker = ?", worker) == [
        (len(turn_ids), sum(turn_ids), 0)
    ]


def held_by(sql: Sql, worker: str) -> dict[int, bool]:
    """Whether each of a worker's running turns was asked to stop."""
    rows = sql.run(f"SELECT id, cancel_requested FROM turns {LIVE} AND worker = ?", worker)
    return {turn_id: bool(cancelled) for turn_id, cancelled in rows}


def lock_if_held(sql: Sql, turn: StoredTurn) -> bool:
    """Whether the turn still runs on the same worker. If so, it does until this transaction ends."""
    statement = f"UPDATE turns SET worker = worker {LIVE} AND id = ? AND worker = ? RETURNING 1"
    return bool(sql.run(statement, turn.id, turn.worker))


def save_tally(sql: Sql, turn: StoredTurn, tally: dict[str, Any]) -> None:
    """Does nothing if the turn has left its worker.

    This has to be one statement. If a transaction updates a row twice, PostgreSQL checks its foreign key.
    That would wait for the session's lock, whose holder may be waiting for this row.
    """
    statement = f"UPDATE turns SET tally = ? {LIVE} AND id = ? AND worker = ?"
    sql.run(statement, as_json(tally), turn.id, turn.worker)


def unheld(sql: Sql) -> list[StoredTurn]:
    """The running turns whose worker has lost its lease, in the order in which to lock their sessions."""
    return table.all(sql, f"{RUNNING} AND worker NOT IN (SELECT id FROM workers) ORDER BY session_id")


def count_live(sql: Sql) -> dict[str, int]:
    return dict(sql.run(f"SELECT status, count(*) FROM turns {LIVE} GROUP BY status"))


def delete_from(sql: Sql, session_id: str, position: int) -> None:
    """Delete the turns that wrote the session's messages from `position` on, with their journals."""
    sql.run(f"DELETE FROM turns WHERE id IN ({TURNS_FROM})", session_id, position)
