"""Takes a turn from the worker that ran it: decides whether it pauses or ends, and commits that."""

from dataclasses import asdict, dataclass

from ... import store
from ...store import Conflict, Sql, StoreFull, StoreUnavailable
from ...store.sessions import Session
from ...store.turns import StoredTurn
from ..agents import Agents
from ..journal.batches import NOT_STORED, Batch
from ..journal.stored_events import Ended, Reason
from ..journal.viewers import Viewers
from ..worker import Worker
from . import lifecycle
from .lifecycle import Ending
from .progress import Progress
from .run import INTERRUPTED, Conclusion, Run


@dataclass(slots=True)
class Pause:
    """A committed pause, for the engine to announce."""

    turn: StoredTurn
    batch: Batch
    reason: Reason


class Endings:
    def __init__(self, worker: Worker, agents: Agents, viewers: Viewers) -> None:
        self._worker = worker
        self._settings = worker.settings
        self._agents = agents
        self._viewers = viewers

    def release(self, sql: Sql, session: Session, turn: StoredTurn, reason: Reason) -> Ending | Pause:
        """Pause a running turn whose session is locked, or else end it as interrupted."""
        agent = self._agents.find(turn.agent)
        if turn.continues and agent and not turn.cancel_requested:
            progress = Progress.read(sql, turn.id)
            crashes = sum(pause.reason == "crash" for pause in progress.pauses)
            if reason != "crash" or crashes < self._settings.max_resumes:
                return Pause(turn, lifecycle.pause(sql, session, turn, agent, reason, progress), reason)
        ended = Ended("cancelled") if turn.cancel_requested else Ended("interrupted", INTERRUPTED)
        return lifecycle.end(sql, self._settings, session, turn, ended)

    def commit(self, run: Run, conclusion: Conclusion, *, warm: bool) -> Ending | Pause | None:
        """Commit a run's last step, retrying through any database outage. None if the turn was not ours."""
        turn, ended = run.stored, conclusion.ended
        step: Ending | Pause | None = None
        while not self._worker.stopped.is_set():
            try:
                with self._worker.db.transaction(durable=False) as sql:
                    if not (locked := lifecycle.lock(sql, turn)) or locked[1].worker != turn.worker:
                        return step if isinstance(step, Ending) and lifecycle.is_stored(sql, step) else None
                    step = self._last_step(sql, *locked, run.pause, conclusion, warm=warm)
            except StoreFull as error:
                ended.outcome, run.pause = "failed", None
                ended.error = NOT_STORED if self._settings.for_customers else f"{NOT_STORED}: {error}"
                self._viewers.abandon_for_want_of_room(turn.id)
                self._worker.signals.send("disk full", [turn.id])
            except (StoreUnavailable, Conflict):
                pass
            else:
                return step
            self._worker.stopped.wait(0.5)
        return None

    def _last_step(
        self,
        sql: Sql,
        session: Session,
        turn: StoredTurn,
        reason: Reason | None,
        conclusion: Conclusion,
        *,
        warm: bool,
    ) -> Ending | Pause:
        # Once a lease is lost, other workers end the agent's process. That is no failure of the turn.
        has_failed = turn.continues and conclusion.ended.outcome == "failed"
        if has_failed and not store.workers.has_lease(sql, turn.worker or ""):
            reason = "crash"
        if reason and store.journal.last(sql, turn.id) >= conclusion.last_event:
            turn.tally = asdict(conclusion.tally)
            return self.release(sql, session, turn, reason)
        return lifecycle.end(
            sql,
            self._settings,
            session,
            turn,
            conclusion.ended,
            state=conclusion.state,
            state_is_current=conclusion.state_is_current,
            warm=warm,
            last=conclusion.last_event,
            tally=conclusion.tally,
        )
