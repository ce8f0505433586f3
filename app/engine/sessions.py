"""A user's sessions: making and finding them, and reading and changing their history."""

import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .. import store
from ..adapters import Text
from ..adapters.history import Role
from ..store import Sql
from ..store.sessions import Session
from ..store.turns import StoredTurn
from ..store.users import removal
from . import history
from .agents import Agent, Agents
from .attachments import delivery, uploads
from .errors import Busy, Invalid, NotFound, SessionNotFound
from .history import StoredMessage, pages
from .history.search import Searches
from .input_gate import InputGate, Route
from .projects import adoption, folders
from .prompts import NewSession
from .turns import lifecycle
from .turns.capacity import Capacity
from .turns.control import TurnControl
from .user_data.deletion import Deletion
from .users import fences, limits
from .users.keys import LOCAL, Caller
from .worker import Worker

ID = re.compile(r"[A-Za-z0-9][\w.:@+=-]{0,127}", re.ASCII)
UNDER_WAY = "This session has a turn under way"
SESSIONS_PER_READ = 100


class Sessions:
    """The methods that take a `Caller` are the only ways to a session. Each applies the caller's scope."""

    def __init__(
        self,
        worker: Worker,
        agents: Agents,
        gate: InputGate,
        turns: TurnControl,
        capacity: Capacity,
        deletion: Deletion,
    ) -> None:
        self._worker = worker
        self._db = worker.db
        self._agents = agents
        self._gate = gate
        self._turns = turns
        self._capacity = capacity
        self._deletion = deletion
        self._searches = Searches(worker.db)

    def find(self, caller: Caller, session_id: str) -> Session | None:
        session = store.sessions.by_public_id(self._db, caller.user, session_id)
        if session is None and caller.user == LOCAL.user and not self._worker.settings.for_customers:
            session = self._adopt(session_id)
        return session if session and _admits(self._db, caller, session) else None

    def get(self, caller: Caller, session_id: str) -> Session:
        if session := self.find(caller, session_id):
            return session
        raise SessionNotFound

    def by_alias(self, caller: Caller, alias: str) -> Session | None:
        session = store.sessions.by_alias(self._db, caller.user, alias)
        return session if session and _admits(self._db, caller, session) else None

    def lock_if_any(
        self, sql: Sql, caller: Caller, session_id: str | None, alias: str | None
    ) -> Session | None:
        """None means that the caller may create the session."""
        if alias is not None:
            session = store.sessions.by_alias(sql, caller.user, alias, locked=True)
        elif session_id:
            session = store.sessions.by_public_id(sql, caller.user, session_id, locked=True)
        else:
            return None
        if session and not _admits(sql, caller, session):
            raise SessionNotFound
        return session

    def aliases(self, caller: Caller, prefix: str) -> dict[str, str]:
        return store.sessions.aliases(self._db, caller.scope, prefix)

    def page(
        self, caller: Caller, limit: int, offset: int = 0, agent: str | None = None
    ) -> Iterator[Session]:
        """Sessions, the last updated first. They are read as they are iterated."""
        last = None
        while limit > 0:
            wanted = min(limit, SESSIONS_PER_READ)
            found = store.sessions.page(self._db, caller.scope, wanted, offset, after=last, agent=agent)
            yield from found
            if len(found) < wanted:
                return
            limit, offset, last = limit - wanted, 0, found[-1]

    def has_local_ones(self) -> bool:
        """Whether the user `local` has sessions that were not made for a customer of that name."""
        workspace = folders.workspace_of(self._worker.settings, LOCAL.user)
        return store.sessions.any_outside(self._db, LOCAL.user, str(workspace))

    def count(self, caller: Caller) -> int:
        return store.sessions.count(self._db, caller.scope)

    def search(self, caller: Caller, words: str, limit: int, offset: int) -> list[tuple[Session, str]]:
        """The sessions that hold all of `words`, each with the text around one of them."""
        return self._searches.find(caller.user, self.page(caller, sys.maxsize), words, limit, offset)

    def workspace(self, session: Session) -> str:
        """The session's folder, as its client may see it."""
        settings = self._worker.settings
        return (
            "" if settings.for_customers else folders.current(settings, self._agents, session, session.agent)
        )

    def create(self, caller: Caller, new: NewSession) -> Session:
        agent = self._agents.get(caller, new.agent or self._agents.default)
        with self._db.transaction() as sql:
            session = self.insert(sql, caller, agent, new)
            limits.check_room(sql, self._worker.settings, caller.user, limits.size_of(session.title))
            fences.check(sql, caller)
            return session

    def update(self, session: Session, **changes: Any) -> None:
        """None leaves a field as it is. A session that its user has changed is listed, and counts."""
        if changes := {name: value for name, value in changes.items() if value is not None}:
            with self._db.transaction() as sql:
                current = self._lock(sql, session)
                growth = store.sessions.growth(current, changes.get("metadata", current.metadata))
                limits.check_room(sql, self._worker.settings, session.owner, growth)
                store.sessions.update(sql, session, size=current.size + growth, unlisted=False, **changes)

    def stop(self, session: Session) -> None:
        """Cancel the session's running turn and its waiting ones."""
        with self._db.transaction() as sql:
            stopping = self._turns.request_stop(
                sql, self._lock(sql, session), store.turns.live(sql, session.id)
            )
        self._turns.carry_out(stopping)

    def delete(self, session: Session) -> None:
        """Stop the session's turns, let their viewers see them end, and delete the session for good."""
        if not self._deletion.delete(session):
            raise SessionNotFound

    def current_turn(self, session: Session) -> StoredTurn | None:
        """The session's newest turn that has not ended, if there is one."""
        return next(reversed(self._turns.live(session)), None)

    def turn(self, session: Session, turn_id: int) -> StoredTurn | None:
        """One of the session's turns, or None once that turn has expired."""
        turn = store.turns.get(self._db, turn_id)
        return turn if turn and turn.session_id == session.id else None

    def history(
        self, session: Session, limit: int | None = None, offset: int = 0, *, instructions: bool = True
    ) -> pages.Page:
        """Messages, oldest first, with the prompts that still wait at the end. Offset -1 is the last page."""
        waiting = [
            lifecycle.prompt_of(turn) for turn in self._turns.live(session) if turn.status == "waiting"
        ]
        return pages.read(
            self._db, self._worker.policy, session, waiting, limit, offset, instructions=instructions
        )

    def message_count(self, session: Session) -> int:
        return pages.count(self._db, session)

    def prompt_text(self, turn: StoredTurn) -> str:
        """What its user may see of a live turn's prompt."""
        prompt = history.for_user(lifecycle.prompt_of(turn), self._worker.policy)
        return prompt.text if prompt else ""

    def message(self, session: Session, message_id: str) -> StoredMessage | None:
        row = store.messages.get(self._db, session.id, message_id)
        return history.for_user(history.load(row), self._worker.policy) if row else None

    def prompt_for(self, session: Session, message_id: str) -> StoredMessage:
        """The prompt with this id, which may still be waiting, or the prompt of the answer with this id."""
        if (prompt := self._prompt_for(session, message_id)).hidden:
            raise Invalid("message_id: that message answers no prompt of yours, so it cannot be regenerated")
        return prompt

    def _prompt_for(self, session: Session, message_id: str) -> StoredMessage:
        for turn in self._turns.live(session):
            if message_id in (turn.request["message_id"], turn.answer_id):
                return lifecycle.prompt_of(turn)
        if (row := store.messages.get(self._db, session.id, message_id)) is None:
            raise NotFound("Message not found")
        if row.role == "system" or not (
            row := store.messages.prompt_before(self._db, session.id, row.position)
        ):
            raise Invalid("message_id: that message is neither a prompt nor the answer to one")
        return history.load(row)

    def inject(self, session: Session, role: Role, text: str) -> StoredMessage:
        """Add a client's message without a turn. The agent is told with the next prompt."""
        self._worker.policy.check_roles([role])
        text = self._gate.text(Route(session.owner, session.agent, session.id), text, "history")
        return self._add(session, role, text)

    def greet(self, session: Session, text: str, message_id: str | None) -> None:
        """Add the agent's welcome, unless a message has that id."""
        self._add(session, "assistant", text, message_id)

    def _add(self, session: Session, role: Role, text: str, message_id: str | None = None) -> StoredMessage:
        message = StoredMessage(role, [Text(text)], message_id or history.new_id())
        with self._db.transaction() as sql:
            session = self._lock(sql, session)
            if not (message_id and store.messages.get(sql, session.id, message_id)):
                limits.check_room(sql, self._worker.settings, session.owner, limits.size_of(text))
                history.append(sql, session, message, unlisted=False)
        self._worker.sessions_changed([session.id])
        return message

    def truncate(self, session: Session, *, message_id: str | None = None, count: int = 0) -> int:
        """Delete a message and all later ones, or else the last `count`. The agent forgets them too."""
        position: int | None = None
        deleted, had = 0, set[str]()

        def cut(sql: Sql) -> removal.Steps:
            """From the end, so that each commit leaves a whole history."""
            nonlocal position, deleted, had
            locked = self._lock(sql, session)
            if store.turns.live(sql, session.id):
                raise Busy(UNDER_WAY)
            if position is None:
                row = None if message_id is None else store.messages.get(sql, session.id, message_id)
                if message_id is not None and row is None:
                    raise NotFound("Message not found")
                position, deleted = pages.tail(
                    sql, locked, count=count, position=row.position if row else None
                )
                had = store.attachments.ids_in(sql, session.id)
            while deleted and locked.message_count > position:
                start = max(position, removal.last_messages(sql, session.id) or 0)
                lifecycle.cut(sql, locked, start, self._agents.find(locked.agent))
                if start > position:
                    yield None

        try:
            removal.in_slices(self._db, cut)
        finally:
            if deleted:
                self.tidy_after_cut(session, had)
                self._worker.sessions_changed([session.id])
        return deleted

    def tidy_after_cut(self, session: Session, had: set[str]) -> None:
        """Drop what remembers the deleted messages outside the database. The session `had` these files."""
        self._capacity.drop([session.id])
        if gone := had and had - store.attachments.ids_in(self._db, session.id):
            delivery.remove_copies(self._worker.settings, session, sorted(gone))

    def insert(
        self,
        sql: Sql,
        caller: Caller,
        agent: Agent,
        new: NewSession,
        session_id: str | None = None,
        alias: str | None = None,
    ) -> Session:
        settings = self._worker.settings
        for message in new.history:
            delivery.check(message, agent, settings)
        key = store.session_keys.mint() if session_id is None else _key_for(sql, caller, session_id)
        project, directory = folders.place(settings, caller.user, new.project, agent)
        session = Session(key, caller.user, agent.name, str(directory), alias)
        session.chosen_id, session.minted = session_id, session_id is None
        session.project = project if new.indexed else None
        session.temporary, session.title, session.metadata = new.temporary, new.title, new.metadata
        store.sessions.insert(sql, session)
        for message in new.history:
            message_id = message.id if isinstance(message, StoredMessage) else history.new_id()
            stored = StoredMessage(message.role, message.parts, message_id, attachments=message.attachments)
            uploads.keep(sql, session, message_id, message.attachments)
            history.append(sql, session, stored)
        return session

    def _lock(self, sql: Sql, session: Session) -> Session:
        if (locked := store.sessions.lock(sql, session.id)) and not locked.deleted:
            return locked
        raise SessionNotFound

    def _adopt(self, session_id: str) -> Session | None:
        """Take over a session that an earlier server left in files."""
        if store.sessions.get(self._db, session_id):
            return None
        settings = self._worker.settings
        found = adoption.find(session_id, projects_root=settings.xo_projects_root, home=Path.home())
        if found is None:
            return None
        directory = found.directory or folders.place(settings, LOCAL.user, found.project, None)[1]
        session = Session(session_id, LOCAL.user, found.agent, str(directory), project=found.project)
        session.model, session.state, session.usage = found.model, found.state, found.usage
        session.seen = len(found.messages) if found.state else 0
        session.created_at = min((at for at, _ in found.messages), default=session.created_at)
        with self._db.transaction() as sql:
            if store.sessions.note_adoption(sql, session_id) and store.session_keys.claim(sql, session_id):
                store.sessions.insert(sql, session)
                if runtime_session := found.state.get("session"):
                    store.traces.note(sql, session.owner, session.agent, runtime_session, session.id)
                for at, message in found.messages:
                    history.append(sql, session, StoredMessage(message.role, message.parts, created_at=at))
            return store.sessions.get(sql, session_id)


def _admits(sql: Sql, caller: Caller, session: Session) -> bool:
    scope = caller.scope
    if session.deleted or session.owner != scope.owner:
        return False
    return not scope.agents or store.sessions.is_within(sql, scope, session.id)


def _key_for(sql: Sql, caller: Caller, chosen: str) -> str:
    """Each user can choose any id but that of a stored session which the server has named."""
    if not ID.fullmatch(chosen):
        raise Invalid("session_id: a new id is up to 128 letters, digits and the marks . _ - : @ + =")
    if (taken := store.sessions.get(sql, chosen)) and taken.minted:
        raise SessionNotFound
    return store.session_keys.for_chosen(sql, chosen)
