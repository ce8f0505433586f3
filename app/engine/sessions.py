"""A user's sessions: making and finding them, and reading and changing their history."""

import re
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .. import store
from ..adapters import Text
from ..adapters.history import Role
from ..store import Sql
from ..store.sessions import Session
from ..store.turns import StoredTurn
from . import history
from .agents import Agent, Agents
from .errors import Busy, Invalid, NotFound, SessionNotFound
from .history import StoredMessage
from .projects import adoption, folders
from .projects.index import ProjectIndex
from .prompts import NewSession, check_length
from .turns import lifecycle
from .turns.capacity import Capacity
from .turns.control import TurnControl
from .turns.run import GRACE_SECONDS
from .users.keys import LOCAL, Caller
from .worker import Worker

ID = re.compile(r"[A-Za-z0-9][\w.:@+=-]{0,127}", re.ASCII)
SNIPPET_CHARACTERS = 60


@dataclass(slots=True)
class Page:
    total: int
    offset: int
    messages: list[StoredMessage]


class Sessions:
    def __init__(
        self, worker: Worker, agents: Agents, turns: TurnControl, capacity: Capacity, index: ProjectIndex
    ) -> None:
        self._worker = worker
        self._db = worker.db
        self._agents = agents
        self._turns = turns
        self._capacity = capacity
        self._index = index

    def find(self, caller: Caller, session_id: str) -> Session | None:
        """Someone else's session is not found."""
        session = store.sessions.get(self._db, session_id)
        if session is None and caller.user == LOCAL.user:
            session = self._adopt(session_id)
        return session if session and session.owner == caller.user else None

    def get(self, caller: Caller, session_id: str) -> Session:
        if session := self.find(caller, session_id):
            return session
        raise SessionNotFound

    def by_alias(self, caller: Caller, alias: str) -> Session | None:
        session_id = store.sessions.id_of_alias(self._db, caller.user, alias)
        return store.sessions.get(self._db, session_id) if session_id else None

    def aliases(self, caller: Caller, prefix: str) -> dict[str, str]:
        return store.sessions.aliases(self._db, caller.user, prefix)

    def page(self, caller: Caller, limit: int, offset: int, agent: str | None = None) -> list[Session]:
        return store.sessions.page(self._db, caller.user, limit, offset, agent)

    def count(self, caller: Caller) -> int:
        return store.sessions.count(self._db, caller.user)

    def search(self, caller: Caller, words: str, limit: int) -> list[tuple[Session, str]]:
        """The sessions that hold `words`, each with the text around them."""
        words = words.lower()
        pattern = "%" + re.sub(r"[!%_]", r"!\g<0>", words) + "%"
        found = []
        for session in store.sessions.search(self._db, caller.user, pattern, limit):
            row = store.messages.first_match(self._db, session.id, pattern)
            text = history.load(row).text if row else session.title
            at = text.lower().find(words)
            found.append(
                (session, text[max(0, at - SNIPPET_CHARACTERS) : at + len(words) + SNIPPET_CHARACTERS])
            )
        return found

    def create(self, caller: Caller, new: NewSession) -> Session:
        agent = self._agents.get(caller, new.agent or self._agents.default)
        with self._db.transaction() as sql:
            return self.insert(sql, caller, agent, new)

    def update(self, session: Session, **changes: Any) -> None:
        """None leaves a field as it is."""
        if changes := {name: value for name, value in changes.items() if value is not None}:
            with self._db.transaction() as sql:
                store.sessions.update(sql, session, **changes)

    def stop(self, session: Session) -> None:
        """Cancel the session's running turn and its waiting ones."""
        with self._db.transaction() as sql:
            stopping = self._turns.request_stop(
                sql, self._lock(sql, session), store.turns.live(sql, session.id)
            )
        self._turns.carry_out(stopping)

    def delete(self, session: Session) -> None:
        """Stop the session's turns, let their viewers see them end, and delete the session for good."""
        self.stop(session)
        deadline = time.monotonic() + GRACE_SECONDS + 1
        while self._turns.live(session) and time.monotonic() < deadline:
            time.sleep(0.02)
        with self._db.transaction() as sql:
            store.sessions.delete(sql, session.id)
            if session.project:
                store.sessions.note_adoption(sql, session.id)
        self._capacity.drop([session.id])
        self._index.write(session)
        self._worker.sessions_changed([session.id])

    def current_turn(self, session: Session) -> StoredTurn | None:
        """The session's newest turn that has not ended, if there is one."""
        return next(reversed(self._turns.live(session)), None)

    def turn(self, session: Session, turn_id: int) -> StoredTurn | None:
        """One of the session's turns, or None once that turn has expired."""
        turn = store.turns.get(self._db, turn_id)
        return turn if turn and turn.session_id == session.id else None

    def history(self, session: Session, limit: int | None = None, offset: int = 0) -> Page:
        """Messages, oldest first, with the prompts that still wait at the end. Offset -1 is the last page."""
        waiting = [
            lifecycle.prompt_of(turn) for turn in self._turns.live(session) if turn.status == "waiting"
        ]
        stored, total = session.message_count, session.message_count + len(waiting)
        limit = total if limit is None else limit
        start = max(0, total - limit) if offset < 0 else offset
        messages = history.between(self._db, session.id, start, min(start + limit, stored))
        return Page(total, start, messages + waiting[max(0, start - stored) : max(0, start + limit - stored)])

    def inject(self, session: Session, role: Role, text: str) -> StoredMessage:
        """Add a message without a turn. The agent is told of it with the next prompt."""
        check_length(text, self._worker.settings)
        message = StoredMessage(role, [Text(text)])
        with self._db.transaction() as sql:
            history.append(sql, self._lock(sql, session), message)
        self._worker.sessions_changed([session.id])
        return message

    def truncate(self, session: Session, *, message_id: str | None = None, count: int = 0) -> int:
        """Delete a message and all later ones, or else the last `count`. The agent forgets them too."""
        with self._db.transaction() as sql:
            session = self._lock(sql, session)
            if store.turns.live(sql, session.id):
                raise Busy("This session has a turn under way")
            position = max(0, session.message_count - count)
            if message_id is not None:
                if (row := store.messages.get(sql, session.id, message_id)) is None:
                    raise NotFound("Message not found")
                position = row.position
            if not (deleted := store.messages.delete_from(sql, session.id, position)):
                return 0
            changes = lifecycle.forgetting()
            agent = self._agents.find(session.agent)
            last = store.messages.last_with_state(sql, session.id)
            if agent and agent.adapter.rewinds and last and last.details["agent"] == agent.name:
                changes |= {"state": last.state, "seen": last.position + 1, "rewound": True}
            store.sessions.update(sql, session, message_count=position, **changes)
        self._capacity.drop([session.id])
        self._worker.sessions_changed([session.id])
        return deleted

    def lock_if_any(
        self, sql: Sql, caller: Caller, session_id: str | None, alias: str | None
    ) -> Session | None:
        if alias is not None:
            session_id = store.sessions.id_of_alias(sql, caller.user, alias)
        session = store.sessions.lock(sql, session_id) if session_id else None
        if session and session.owner != caller.user:
            raise SessionNotFound
        return session

    def insert(
        self,
        sql: Sql,
        caller: Caller,
        agent: Agent,
        new: NewSession,
        session_id: str | None = None,
        alias: str | None = None,
    ) -> Session:
        if session_id is not None and not ID.fullmatch(session_id):
            raise Invalid("session_id: a new id is up to 128 letters, digits and the marks . _ - : @ + =")
        project, directory = folders.place(self._worker.settings, new.project, agent.settings.workspace)
        session = Session(session_id or history.new_id(), caller.user, agent.name, str(directory), alias)
        session.project = project if new.indexed else None
        session.temporary, session.title, session.metadata = new.temporary, new.title, new.metadata
        store.sessions.insert(sql, session)
        for message in new.history:
            history.append(sql, session, StoredMessage(message.role, message.parts))
        return session

    def _lock(self, sql: Sql, session: Session) -> Session:
        if locked := store.sessions.lock(sql, session.id):
            return locked
        raise SessionNotFound

    def _adopt(self, session_id: str) -> Session | None:
        """Take over a session that an earlier server left in files."""
        settings = self._worker.settings
        found = adoption.find(session_id, projects_root=settings.xo_projects_root, home=Path.home())
        if found is None:
            return None
        directory = found.directory or folders.place(settings, found.project, None)[1]
        session = Session(session_id, LOCAL.user, found.agent, str(directory), project=found.project)
        session.model, session.state, session.usage = found.model, found.state, found.usage
        session.seen = len(found.messages) if found.state else 0
        session.created_at = min((at for at, _ in found.messages), default=session.created_at)
        with self._db.transaction() as sql:
            if store.sessions.note_adoption(sql, session_id):
                store.sessions.insert(sql, session)
                for at, message in found.messages:
                    history.append(sql, session, StoredMessage(message.role, message.parts, created_at=at))
            return store.sessions.get(sql, session_id)
