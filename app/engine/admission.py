"""Accepts prompts: finds or makes the session, applies `on_busy`, and stores the turn."""

from contextlib import ExitStack
from dataclasses import dataclass

from .. import store
from ..adapters.events import now_ms
from ..store import Conflict, Sql
from ..store.sessions import Session
from ..store.turns import StoredTurn
from . import history
from .agents import Agent, Agents
from .errors import Busy, Invalid, QueueFull, SessionNotFound
from .prompts import AcceptedPrompt, Prompt, check_length
from .sessions import Sessions
from .turns import lifecycle
from .turns.control import Stopping, TurnControl
from .turns.runner import Runner
from .users.keys import Caller, digest
from .worker import Worker


@dataclass(slots=True)
class Ticket:
    stream_id: str
    session_id: str
    #: None if an idempotency key was repeated, because the original turn may have expired by now.
    turn: StoredTurn | None


class Admission:
    def __init__(
        self, worker: Worker, agents: Agents, runner: Runner, sessions: Sessions, turns: TurnControl
    ) -> None:
        self._worker = worker
        self._settings = worker.settings
        self._agents = agents
        self._runner = runner
        self._sessions = sessions
        self._turns = turns

    def submit(self, caller: Caller, prompt: Prompt) -> Ticket:
        """Commit the prompt. Its turn starts now if it can, and otherwise waits."""
        check_length(prompt.text, self._settings)
        try:
            return self._submit(caller, prompt)
        except Conflict:
            # A concurrent request created the session or used the idempotency key, so a retry will find it.
            return self._submit(caller, prompt)

    def _submit(self, caller: Caller, prompt: Prompt) -> Ticket:
        key = prompt.idempotency_key
        with ExitStack() as undo:
            with self._worker.db.transaction() as sql:
                session = self._sessions.lock_if_any(sql, caller, prompt.session_id, prompt.alias)
                if key and (receipt := store.turns.receipt(sql, caller.user, key, now_ms())):
                    return _repeat(prompt, *receipt)
                agent = self._agent(caller, prompt, session)
                request = self._request(prompt, agent, session)
                live = store.turns.live(sql, session.id) if session else []
                if session is None:
                    assert prompt.new_session
                    session = self._sessions.insert(
                        sql, caller, agent, prompt.new_session, prompt.session_id, prompt.alias
                    )
                stopping = self._make_way(sql, session, prompt, live)
                ahead = [turn for turn in live if not turn.ended]
                if begins := not ahead and self._runner.may_begin(sql, session):
                    self._runner.capacity.reserve(agent)
                    undo.callback(self._runner.capacity.release, agent)
                worker = self._worker.id if begins else None
                turn = lifecycle.accept(
                    sql, session, agent.name, request, opened=prompt.opened, worker=worker
                )
                if key:
                    expires_at = now_ms() + int(self._settings.idempotency_ttl_seconds * 1000)
                    store.turns.keep_receipt(sql, key, digest(prompt.text), turn, expires_at)
            undo.pop_all()

        if begins:
            self._runner.start(agent, session, turn)
        elif not ahead:
            self._worker.signals.send("waiting", [session.id])
        self._turns.carry_out(stopping)
        return Ticket(turn.stream_id, session.id, turn)

    def _agent(self, caller: Caller, prompt: Prompt, session: Session | None) -> Agent:
        if session:
            return self._agents.get(caller, prompt.agent or session.agent)
        if prompt.new_session is None:
            raise SessionNotFound
        return self._agents.get(caller, prompt.agent or prompt.new_session.agent or self._agents.default)

    def _request(self, prompt: Prompt, agent: Agent, session: Session | None) -> AcceptedPrompt:
        return AcceptedPrompt(
            text=prompt.text,
            message_id=history.new_id(),
            mode=agent.mode(prompt.mode or (session.execution_mode if session else None)),
            model=agent.model(prompt.model),
            skill=prompt.skill,
            can_approve=prompt.can_approve,
            can_answer=prompt.can_answer,
            inbox=prompt.inbox,
            creates_session=session is None,
            mints_id=session is None and prompt.session_id is None,
        )

    def _make_way(self, sql: Sql, session: Session, prompt: Prompt, live: list[StoredTurn]) -> Stopping:
        """Cancel the turns that this prompt replaces, or refuse it if it cannot wait for the rest."""
        replaced = [turn for turn in live if prompt.on_busy == "interrupt" or turn.attention == "forgotten"]
        staying = [turn for turn in live if turn not in replaced]
        if staying and prompt.on_busy == "reject":
            raise Busy("This session has a turn under way")
        limit = self._settings.max_waiting_turns
        if staying and sum(turn.status == "waiting" for turn in staying) >= limit:
            raise QueueFull(f"This session has {limit} turns waiting (max_waiting_turns)")
        return self._turns.request_stop(sql, session, replaced)


def _repeat(prompt: Prompt, first_digest: str, stream_id: str, session_id: str) -> Ticket:
    """Return the original ids for a repeated idempotency key.

    A different prompt is refused, because giving it these ids would drop it without telling its sender.
    """
    if digest(prompt.text) != first_digest or prompt.session_id not in (None, session_id):
        raise Invalid("Idempotency-Key: it was used for another prompt; give each prompt a new one")
    return Ticket(stream_id, session_id, turn=None)
