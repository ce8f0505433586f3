"""What an agent said while its user was not looking. Each message is handed over once."""

from contextlib import suppress
from dataclasses import dataclass

import orjson

from ... import store
from ...adapters import Text
from ...adapters.events import now_ms
from ...settings import Settings
from ...store import Sql, StoreUnavailable
from ...store.turns import StoredTurn
from ..errors import QueueFull
from ..worker import Worker
from .messages import StoredMessage, append


@dataclass(slots=True)
class Pending:
    content: str
    source: str


def has_room(sql: Sql, settings: Settings, owner: str, agent: str) -> bool:
    return store.inbox.count(sql, owner, agent) < settings.max_pending_messages


def check_room(sql: Sql, settings: Settings, owner: str, agent: str) -> None:
    """Refuse an unprompted message if it would have no place to go."""
    if not (has_room(sql, settings, owner, agent) or store.sessions.lock_human(sql, owner, agent)):
        limit = settings.max_pending_messages
        raise QueueFull(f"{limit} pending messages have not been collected (max_pending_messages)", 60)


def leave(sql: Sql, owner: str, agent: str, content: str, source: str, turn_id: int | None = None) -> None:
    store.inbox.insert(sql, owner, agent, orjson.dumps(Pending(content, source)), turn_id, now_ms())


def deliver(sql: Sql, settings: Settings, owner: str, agent: str, content: str, source: str) -> list[str]:
    """Add an unprompted message to the inbox and to the sessions in `human` mode. Returns their ids."""
    sessions = store.sessions.lock_human(sql, owner, agent)
    if not sessions or has_room(sql, settings, owner, agent):
        leave(sql, owner, agent, content, source)
    for session in sessions:
        append(sql, session, StoredMessage("assistant", [Text(content)]))
    return [session.id for session in sessions]


class Inbox:
    def __init__(self, worker: Worker) -> None:
        self._worker = worker

    def take(self, owner: str, agent: str) -> list[Pending]:
        with self._worker.db.transaction() as sql:
            return [Pending(**orjson.loads(message)) for message in store.inbox.take(sql, owner, agent)]

    def withdraw(self, turn: StoredTurn) -> None:
        """Remove a turn's answer from the inbox, because a viewer has seen the turn end."""
        if turn.request["inbox"]:
            # It is better to deliver the answer twice than to hold up its stream.
            with suppress(StoreUnavailable), self._worker.db.transaction(timeout=1) as sql:
                store.inbox.withdraw(sql, turn.owner, turn.agent, turn.id)
