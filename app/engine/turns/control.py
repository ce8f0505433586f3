"""What a client can do to a turn, from any worker: find it, open it, cancel it, answer it."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from ... import store
from ...adapters import Question
from ...adapters.events import now_ms
from ...concurrency import spawn
from ...store import Sql, StoreUnavailable
from ...store.approvals import Response
from ...store.sessions import Session
from ...store.turns import StoredTurn
from ..errors import AlreadySettled, Invalid, NotFound
from ..input_gate import InputGate, Route
from ..journal.stored_events import Ended
from ..users import limits
from ..users.keys import Caller
from ..worker import Worker
from . import lifecycle
from .approvals import answer_in
from .lifecycle import Ending
from .progress import Progress
from .runner import Runner

NO_REQUEST = "No approval or question has that call_id"


@dataclass(slots=True)
class Stopping:
    """What is left to do once a request to stop is committed."""

    running: list[StoredTurn] = field(default_factory=list)
    endings: list[Ending] = field(default_factory=list)


class TurnControl:
    def __init__(self, worker: Worker, gate: InputGate, runner: Runner) -> None:
        self._worker = worker
        self._db = worker.db
        self._gate = gate
        self._runner = runner

    def by_stream(self, stream_id: str) -> StoredTurn | None:
        """Whoever has a stream id may read that stream. For anything else, use `owned`."""
        turn = store.turns.by_stream(self._db, stream_id)
        expired = turn and turn.expires_at is not None and turn.expires_at < now_ms()
        return None if turn is None or expired or turn.attention == "dropped" else turn

    def readable(self, caller: Caller, stream_id: str) -> StoredTurn | None:
        """As `by_stream`, unless the caller is known to be another user."""
        turn = self.by_stream(stream_id)
        return turn if turn and caller.user in ("", turn.owner) else None

    def owned(self, caller: Caller, stream_id: str) -> StoredTurn | None:
        turn = self.by_stream(stream_id)
        return turn if turn and turn.owner == caller.user and caller.may_use(turn.agent) else None

    def live(self, session: Session) -> list[StoredTurn]:
        """The session's running or paused turn, then its waiting ones."""
        return store.turns.live(self._db, session.id)

    def wait_for_end(self, session: Session, deadline: float) -> None:
        """Wait until the session has no live turn, or until the monotonic clock reaches `deadline`."""
        while self.live(session) and time.monotonic() < deadline:
            time.sleep(0.02)

    def active(self, caller: Caller) -> list[tuple[str, str, bool, bool]]:
        return store.turns.active(self._db, caller.scope)

    def last_event(self, turn: StoredTurn) -> int:
        return store.journal.last(self._db, turn.id)

    def settled(self, turn: StoredTurn) -> set[str]:
        """The approvals and questions that no longer wait for an answer."""
        return store.approvals.settled(self._db, turn.id)

    def open(self, turn: StoredTurn) -> None:
        """Record that a client reads the stream. If the database is unavailable, retry in the background."""

        def note(timeout: float | None = None) -> None:
            with self._db.transaction(timeout=timeout, durable=False) as sql:
                store.sessions.lock(sql, turn.session_id)
                lifetime = int(self._worker.settings.stream_ttl_seconds * 1000)
                store.turns.note_opened(sql, turn.id, now_ms() + lifetime)

        if turn.attention != "opened":
            try:
                note(0.5)
            except StoreUnavailable:
                self._keep_trying(note)

    def forget(self, turn: StoredTurn, *, cancel: bool) -> None:
        """The client has left. A turn that it never opened is cancelled, and its stream dropped."""
        if cancel and turn.attention != "unopened":
            return self.cancel(turn)
        if cancel:
            self._stop_here(turn.id)
        with self._db.transaction() as sql:
            session = store.sessions.lock(sql, turn.session_id)
            if not (session and (current := store.turns.get(sql, turn.id))):
                return None
            dropped = current.attention in ("unopened", "dropped")
            store.turns.update(sql, current, attention="dropped" if dropped else "forgotten")
            stopping = self.request_stop(sql, session, [current] if cancel or dropped else [])
        return self.carry_out(stopping)

    def cancel(self, turn: StoredTurn) -> None:
        """Stopping a turn on this worker needs no database, unless the turn continues.

        Such a turn may be another worker's before it ends, so its Stop counts only once it is stored.
        """
        if turn.ended or (self._stop_here(turn.id) and not turn.continues):
            return
        with self._db.transaction() as sql:
            locked = lifecycle.lock(sql, turn)
            stopping = self.request_stop(sql, locked[0], [locked[1]]) if locked else Stopping()
        self.carry_out(stopping)

    def cancel_in_outage(self, turn: StoredTurn) -> None:
        """Stop a turn that runs here, and store what has to be stored once the database is back."""
        self._stop_here(turn.id)
        if turn.continues:
            self._keep_trying(lambda: self.cancel(turn))

    def request_stop(self, sql: Sql, session: Session, turns: Sequence[StoredTurn]) -> Stopping:
        """Flag the running turn to be stopped, and end the others. The session must be locked."""
        stopping = Stopping()
        for turn in turns:
            if turn.status in ("waiting", "paused"):
                stopping.endings.append(
                    lifecycle.end(sql, self._worker.settings, session, turn, Ended("cancelled"))
                )
            elif turn.status == "running":
                store.turns.update(sql, turn, cancel_requested=True)
                stopping.running.append(turn)
        return stopping

    def request_replacement(
        self, sql: Sql, session: Session, turns: Sequence[StoredTurn], live: Sequence[StoredTurn]
    ) -> Stopping:
        """As `request_stop`, but a waiting prompt joins the history once the turns before it have ended."""
        stopping = self.request_stop(sql, session, [turn for turn in turns if turn.status != "waiting"])
        for turn in (turn for turn in turns if turn.status == "waiting"):
            if turn is next(each for each in live if not each.ended):
                stopping.endings.append(lifecycle.pass_over(sql, self._worker.settings, session, turn))
            else:
                store.turns.update(sql, turn, cancel_requested=True)
        return stopping

    def carry_out(self, stopping: Stopping) -> None:
        elsewhere = [
            turn.id
            for turn in stopping.running
            if not self._stop_here(turn.id) or turn.worker != self._worker.id
        ]
        self._worker.signals.send("control", elsewhere)
        for ending in stopping.endings:
            self._runner.announce(ending)

    def respond(self, turn: StoredTurn, call_id: str, response: Response, reason: str = "") -> None:
        """Answer an approval with True, False or "always", or a question with text. A no may say why."""
        kind = store.approvals.kind(self._db, turn.id, call_id)
        if kind is None:
            raise NotFound(NO_REQUEST)
        if kind == "permission" and response not in (True, False, "always"):
            raise Invalid('response: an approval takes true, false or "always"')
        if kind == "question" and response is True:
            raise Invalid("response: a question takes text, or false to leave it unanswered")
        settled = AlreadySettled(f"This {'approval' if kind == 'permission' else kind} is already settled")
        if call_id in self.settled(turn):
            raise settled
        route, words = Route(turn.owner, turn.agent, turn.session_id), ""
        if kind == "question" and isinstance(response, str):
            if (answer := answer_in(response, self._question(turn, call_id))) is None:
                response = False
            else:
                response = words = self._gate.text(route, answer, "answer")
        elif kind == "permission" and response is False and reason.strip():
            words = self._gate.text(route, reason.strip(), "answer")
        with self._db.transaction() as sql:
            # With the lock, the turn cannot pause to wait for a response that has just been given.
            current = locked[1] if (locked := lifecycle.lock(sql, turn)) else turn
            limits.check_room(sql, self._worker.settings, turn.owner, limits.size_of(words) if words else 0)
            has_lapsed = 0 < current.wake_at <= now_ms()  # though no worker has seen to it yet
            if has_lapsed or not store.approvals.settle(
                sql, turn.id, call_id, response, "" if response else words
            ):
                raise settled
            if current.wake_at:
                store.turns.update(sql, current, wake_at=0)
        if current.status == "paused":
            self._runner.offer(turn.session_id)
        elif current.worker == self._worker.id and (run := self._runner.runs.get(turn.id)):
            run.approvals.wake()
        else:
            self._worker.signals.send("control", [turn.id])

    def _question(self, turn: StoredTurn, call_id: str) -> Question:
        question = Progress.read(self._db, turn.id).calls.requests.get(call_id)
        if not isinstance(question, Question):  # it is stored, and has yet to be shown
            raise NotFound(NO_REQUEST)
        return question

    def _stop_here(self, turn_id: int) -> bool:
        if run := self._runner.runs.get(turn_id):
            run.stop("cancelled")
        return run is not None

    def _keep_trying(self, write: Callable[[], None]) -> None:
        def retry() -> None:
            while not self._worker.stopped.wait(0.5):
                with suppress(StoreUnavailable):
                    write()
                    return

        spawn(retry)
