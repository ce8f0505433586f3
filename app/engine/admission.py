"""Accepts prompts: finds or makes the session, applies `on_busy`, and stores the turn."""

import time
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from itertools import chain, dropwhile

import orjson

from .. import store
from ..adapters import Message, Text
from ..adapters.events import now_ms
from ..adapters.turn import MODES, Mode
from ..store import Conflict, Sql
from ..store.receipts import Receipt
from ..store.session_keys import public_id
from ..store.sessions import Session
from ..store.turns import StoredTurn
from . import history
from .agents import Agent, Agents
from .attachments import delivery
from .errors import AlreadyRan, Busy, Invalid, NotFound, Overloaded, QueueFull, SessionNotFound, TooManyTurns
from .history import inbox
from .input_gate import InputGate, Route
from .projects import folders
from .prompts import AcceptedPrompt, Prompt
from .sessions import UNDER_WAY, Sessions
from .turns import lifecycle
from .turns.control import Stopping, TurnControl
from .turns.run import GRACE_SECONDS
from .turns.runner import Runner
from .users import fences, limits
from .users.keys import Caller, digest
from .worker import Worker

#: Interrupted prompts wait only for the running turn to stop, so this many means a flood.
MAX_INTERRUPTED = 64


class StillRunning(Exception):
    """A turn has to stop before the prompt can replace its message."""

    def __init__(self, session: Session) -> None:
        self.session = session


@dataclass(slots=True)
class Ticket:
    stream_id: str
    public_session_id: str
    #: None if an idempotency key was repeated, and its turn has expired or was deleted.
    turn: StoredTurn | None

    def readable_turn(self) -> StoredTurn:
        if self.turn is None:
            raise AlreadyRan("Idempotency-Key: its turn has run, and its stream has expired or was deleted")
        return self.turn


class Admission:
    def __init__(
        self,
        worker: Worker,
        agents: Agents,
        gate: InputGate,
        runner: Runner,
        sessions: Sessions,
        turns: TurnControl,
    ) -> None:
        self._worker = worker
        self._settings = worker.settings
        self._agents = agents
        self._gate = gate
        self._runner = runner
        self._sessions = sessions
        self._turns = turns

    def submit(self, caller: Caller, prompt: Prompt) -> Ticket:
        """Commit the prompt. Its turn starts now if it can, and otherwise waits."""
        self._gate.check(prompt)
        if ticket := self.repeat(caller, prompt):
            return ticket
        screened = self._screened(caller, prompt)
        try:
            ticket = self._store(caller, screened, prompt)
        except (TooManyTurns, Overloaded):  # the client is told to send it again
            limits.uncount_prompt(self._worker.db, self._settings, caller.user)
            raise
        self._worker.db.sync()  # the turn goes on meanwhile
        return ticket

    def leave_pending(self, caller: Caller, agent: Agent, content: str, source: str) -> None:
        """Put a message in the user's inbox, and in each of their sessions that takes unprompted ones."""
        content = self._gate.text(Route(caller.user, agent.name), content, "history")
        with self._worker.db.transaction() as sql:
            inbox.check_room(sql, self._settings, caller.user, agent.name)
            copies = len(store.sessions.lock_human(sql, caller.user, agent.name))
            limits.check_room(sql, self._settings, caller.user, copies * limits.size_of(content))
            joined = inbox.deliver(sql, self._settings, caller.user, agent.name, content, source)
            fences.check(sql, caller)
        self._worker.sessions_changed(joined)

    def repeat(self, caller: Caller, prompt: Prompt) -> Ticket | None:
        """The first turn of the prompt's idempotency key, if that has been used."""
        if not (receipt := _receipt(self._worker.db, caller, prompt.idempotency_key)):
            return None
        with self._worker.db.transaction() as sql:
            session = self._sessions.lock_if_any(sql, caller, prompt.session_id, prompt.alias)
            return self._repeat(sql, caller, prompt, session, receipt)

    def is_repeat(self, caller: Caller, idempotency_key: str | None) -> bool:
        """Whether the key has been used, so that a prompt with it can start no turn."""
        return _receipt(self._worker.db, caller, idempotency_key) is not None

    def prompt_to_edit(
        self, caller: Caller, session: Session, message_id: str, idempotency_key: str | None
    ) -> history.StoredMessage:
        """A repeated edit may name an answer that it deleted the first time. It gets that edit's prompt."""
        try:
            return self._sessions.prompt_for(session, message_id)
        except NotFound:
            receipt = _receipt(self._worker.db, caller, idempotency_key)
            if not (first := receipt and store.turns.by_stream(self._worker.db, receipt.stream_id)):
                raise
            return self._sessions.prompt_for(session, first.request["message_id"])

    def _screened(self, caller: Caller, prompt: Prompt) -> Prompt:
        """Put the prompt to the user's limits, and only then to the host, whose hooks may be costly."""
        db = self._worker.db
        if spent := limits.overspending(db, self._settings, caller.user):
            raise spent
        folders.check_room(self._settings, caller.user)
        if not self._worker.host.hooks.before_turn:
            limits.count_prompt(db, self._settings, caller.user)
            return prompt
        session = None
        if prompt.alias is not None:
            session = self._sessions.by_alias(caller, prompt.alias)
        elif prompt.session_id:
            session = self._sessions.find(caller, prompt.session_id)
        live, key = (self._turns.live(session), session.id) if session else ([], "")
        agent = self._agent(caller, prompt, session, live)
        replacing = sum(not turn.cancel_requested for turn in chain(*_displaced(prompt, live)))
        limits.check_turns(db, self._settings, caller.user, key, replacing=replacing)
        limits.count_prompt(db, self._settings, caller.user)
        route = Route(
            caller.user, agent.name, key, prompt.new_session.project if prompt.new_session else None
        )
        # It runs on the agent that the hooks were told of.
        return self._gate.prompt(caller, route, replace(prompt, agent=agent.name))

    def _store(self, caller: Caller, prompt: Prompt, sent: Prompt) -> Ticket:
        """`sent` is the prompt as it was before the gate, which is what a repeat of it looks like."""
        try:
            return self._try_to_store(caller, prompt, sent)
        except Conflict:
            pass  # a concurrent request created the session or used the idempotency key: a retry will find it
        except StillRunning as obstacle:
            self._wait_for_stop(obstacle.session)
        try:
            return self._try_to_store(caller, prompt, sent)
        except StillRunning:
            raise Busy("This session has a turn that has not stopped yet. Try again") from None

    def _wait_for_stop(self, session: Session) -> None:
        self._sessions.stop(session)
        self._turns.wait_for_end(session, time.monotonic() + GRACE_SECONDS + 1)

    def _try_to_store(self, caller: Caller, prompt: Prompt, sent: Prompt) -> Ticket:
        with ExitStack() as undo:
            with self._worker.db.transaction(durable=False) as sql:
                session = self._sessions.lock_if_any(sql, caller, prompt.session_id, prompt.alias)
                if receipt := _receipt(sql, caller, prompt.idempotency_key):
                    return self._repeat(sql, caller, sent, session, receipt)
                if session and prompt.awaited_by:
                    _refuse_deadlock(sql, session, prompt.awaited_by)
                live = store.turns.live(sql, session.id) if session else []
                agent = self._agent(caller, prompt, session, live)
                request = self._request(prompt, agent, session)
                delivery.check(
                    Message("user", [Text(prompt.text)], attachments=prompt.attachments),
                    agent,
                    self._settings,
                )
                had = self._cut_back(sql, session, prompt, live) if session else None
                if session is None:
                    assert prompt.new_session
                    session = self._sessions.insert(
                        sql, caller, agent, prompt.new_session, prompt.session_id, prompt.alias
                    )
                unlisted = not prompt.lists_session and (session.unlisted or request.mints_id)
                if unlisted != session.unlisted:
                    store.sessions.update(sql, session, unlisted=unlisted)
                if prompt.inbox and session.temporary:  # the inbox is the only place for its answer
                    inbox.check_room(sql, self._settings, caller.user, agent.name)
                stopping = self._make_way(sql, session, prompt, live)
                limits.lock(sql, self._settings, caller.user)
                limits.check_turns(sql, self._settings, caller.user, session.id)
                limits.check_room(
                    sql, self._settings, caller.user, 0 if prompt.hidden else limits.size_of(prompt.text)
                )
                ahead = [turn for turn in live if not turn.ended]
                stays_for_it = self._worker.serving or prompt.opened
                if begins := stays_for_it and not ahead and self._runner.may_begin(sql, session):
                    self._runner.capacity.reserve(agent)
                    undo.callback(self._runner.capacity.release, agent)
                    if not request.creates_session:
                        self._runner.follow_project(sql, session, agent)
                worker = self._worker.id if begins else None
                reported = bool(self._worker.host.hooks.after_turn)
                turn = lifecycle.accept(
                    sql, session, agent, prompt, request, reported=reported, worker=worker
                )
                if prompt.idempotency_key:
                    self._keep_receipt(sql, _qualified(caller, prompt.idempotency_key), sent, turn)
                fences.check(sql, caller)
            undo.pop_all()

        if had is not None:
            self._sessions.tidy_after_cut(session, had)
        if begins:
            self._runner.start(agent, session, turn)
        elif not ahead:
            self._worker.signals.send("waiting", [session.id])
        self._turns.carry_out(stopping)
        return Ticket(turn.stream_id, session.public_id, turn)

    def _agent(
        self, caller: Caller, prompt: Prompt, session: Session | None, live: list[StoredTurn]
    ) -> Agent:
        if session:
            # A waiting prompt switches the session to its agent before this one begins.
            return self._agents.get(caller, prompt.agent or (live[-1] if live else session).agent)
        if prompt.new_session is None:
            raise SessionNotFound
        return self._agents.get(caller, prompt.agent or prompt.new_session.agent or self._agents.default)

    def _request(self, prompt: Prompt, agent: Agent, session: Session | None) -> AcceptedPrompt:
        kept = session.execution_mode if session else None
        mode = agent.mode(prompt.mode or agent.kept_mode(kept))
        if not (prompt.mode or kept):
            mode = agent.adapter.unchosen_mode or mode
        model = agent.model(prompt.model)
        self._worker.policy.check_choices(model=model, skill=prompt.skill)
        return AcceptedPrompt(
            text=prompt.text,
            message_id=prompt.message_id or history.new_id(),
            mode=_tightened(agent, mode, prompt.strictness),
            model=model,
            skill=prompt.skill,
            can_approve=prompt.can_approve,
            can_answer=prompt.can_answer,
            inbox=prompt.inbox,
            creates_session=session is None,
            mints_id=session is None and prompt.session_id is None,
            attachments=list(map(asdict, prompt.attachments)),
            awaited_by=prompt.awaited_by,
        )

    def _cut_back(
        self, sql: Sql, session: Session, prompt: Prompt, live: list[StoredTurn]
    ) -> set[str] | None:
        """Delete the stored message that the prompt replaces, and all that follows it.

        Returns the ids of the files that the session had, or None if the prompt replaces nothing.
        """
        if not (prompt.message_id and (row := store.messages.get(sql, session.id, prompt.message_id))):
            return None
        if row.role != "user" or row.hidden:
            raise Invalid("The message's id belongs to a message that is not the user's")
        if live:
            raise Busy(UNDER_WAY) if prompt.on_busy == "reject" else StillRunning(session)
        had = store.attachments.ids_in(sql, session.id)
        lifecycle.cut(sql, session, row.position, self._agents.find(session.agent))
        return had

    def _make_way(self, sql: Sql, session: Session, prompt: Prompt, live: list[StoredTurn]) -> Stopping:
        """Cancel the turns that this prompt replaces, or refuse it if it cannot wait for the rest."""
        replaced, edited = _displaced(prompt, live)
        staying = [turn for turn in live if turn not in (*replaced, *edited)]
        if staying and prompt.on_busy == "reject":
            raise Busy(UNDER_WAY)
        limit = self._settings.max_waiting_turns
        if (
            staying
            and sum(turn.status == "waiting" and not turn.cancel_requested for turn in staying) >= limit
        ):
            raise QueueFull(f"This session has {limit} turns waiting (max_waiting_turns)")
        if sum(turn.cancel_requested for turn in live) >= MAX_INTERRUPTED:
            raise QueueFull(f"This session has {MAX_INTERRUPTED} interrupted turns that have not stopped yet")
        stopping = self._turns.request_replacement(sql, session, replaced, live)
        stopping.endings += self._turns.request_stop(sql, session, edited).endings
        return stopping

    def _keep_receipt(self, sql: Sql, key: str, prompt: Prompt, turn: StoredTurn) -> None:
        now = now_ms()
        expires_at = now + int(self._settings.idempotency_ttl_seconds * 1000)
        receipt = Receipt(
            key, turn.owner, _digest(prompt), turn.agent, turn.stream_id, turn.session_id, expires_at
        )
        store.receipts.keep(sql, receipt, now)

    def _repeat(
        self, sql: Sql, caller: Caller, prompt: Prompt, session: Session | None, receipt: Receipt
    ) -> Ticket:
        """Return the first turn of a repeated idempotency key.

        A different prompt is refused, because giving it that turn would drop it without telling its sender.
        """
        first_session_id = public_id(receipt.session_id)
        if prompt.alias is None:
            same_session = prompt.session_id in (None, first_session_id, receipt.session_id)
        else:
            first = session or store.sessions.get(sql, receipt.session_id)
            same_session = first is None or (first is session and first.id == receipt.session_id)
        named = self._agents.find(prompt.agent or "")
        same_agent = caller.may_use(receipt.agent) and (named is None or receipt.agent in (named.name, ""))
        same_words = receipt.digest in (_digest(prompt), digest(prompt.text))  # schema 0001 has the latter
        if not (same_session and same_agent and same_words):
            raise Invalid("Idempotency-Key: it was used for another prompt; give each prompt a new one")
        return Ticket(receipt.stream_id, first_session_id, store.turns.by_stream(sql, receipt.stream_id))


def _displaced(prompt: Prompt, live: list[StoredTurn]) -> tuple[list[StoredTurn], list[StoredTurn]]:
    """The turns that the prompt interrupts, and those that it edits away, which never join the history."""
    edited = list(dropwhile(lambda turn: turn.request["message_id"] != prompt.message_id, live))
    earlier = live[: len(live) - len(edited)]
    replaced = [turn for turn in earlier if prompt.on_busy == "interrupt" or turn.attention == "forgotten"]
    return replaced, edited


def _refuse_deadlock(sql: Sql, session: Session, awaited_by: str) -> None:
    """Refuse a prompt that would queue behind a turn which waits for it, directly or through others."""
    blocked = [awaited_by]
    for key in blocked:
        if key == session.id:
            raise Invalid(
                "session_id: a turn of that session is waiting for this call, so `ask` would never return."
                " Ask in another session, or use `submit`"
            )
        waiting = {turn.request.get("awaited_by") for turn in store.turns.live(sql, key)}
        blocked += [each for each in waiting if each and each not in blocked]


def _receipt(sql: Sql, caller: Caller, key: str | None) -> Receipt | None:
    return store.receipts.get(sql, caller.user, _qualified(caller, key), now_ms()) if key else None


def _digest(prompt: Prompt) -> str:
    """A prompt that is not in a named session brings its history with it."""
    is_named = prompt.session_id or prompt.alias
    brought = prompt.new_session.history if prompt.new_session and not is_named else ()
    said = [(message.role, message.text) for message in brought]
    files = [
        (each.name, each.size) for each in chain(prompt.attachments, *(old.attachments for old in brought))
    ]
    extras = filter(None, (files, prompt.message_id))  # without them, it equals an earlier release's digest
    return digest(
        orjson.dumps([prompt.text, prompt.mode, prompt.strictness, prompt.skill, said, *extras]).decode()
    )


def _qualified(caller: Caller, key: str) -> str:
    """Session tokens go to many people who act as one user, so each session has its own keys."""
    return f"{caller.session_id}\n{key}" if caller.session_id else key


def _tightened(agent: Agent, mode: Mode, strictness: Mode | None) -> Mode:
    """A runtime that cannot ask for approval keeps its mode. One that cannot be read-only is refused."""
    if strictness is None or MODES.index(mode) <= MODES.index(strictness):
        return mode
    return agent.mode(strictness) if strictness in ("plan", *agent.modes) else mode
