"""Runs turns on this worker: claims the ones that wait or have paused, and announces their steps."""

import logging
import time
from collections.abc import Container, Iterator
from contextlib import ExitStack, suppress
from functools import partial

from ... import store
from ...adapters.events import now_ms
from ...adapters.turn import Warm
from ...concurrency import breathe, spawn
from ...store import Conflict, StoreUnavailable
from ...store.sessions import Session
from ...store.turns import StoredTurn
from ..agents import Agent, Agents
from ..crowd import Turnstile
from ..errors import Overloaded
from ..journal.batches import Batch
from ..journal.stored_events import Ended
from ..journal.viewers import Viewers
from ..journal.writer import Journal
from ..projects import folders
from ..projects.index import ProjectIndex
from ..users import limits
from ..worker import Worker
from . import lifecycle
from .capacity import Capacity
from .endings import Endings, Pause
from .lifecycle import Ending
from .progress import Progress
from .reports import Reports
from .run import INTERRUPTED, Run

log = logging.getLogger("turnwire")


class Runner:
    """This worker's running turns, with the journal, the viewers and the capacity that they share.

    A turn gets here through `start` if it began when it was accepted, or through `claim` if it had to wait.
    When its `Run` finishes, the runner has its ending or pause committed, announces that,
    and looks for the next turn.
    """

    def __init__(self, worker: Worker, agents: Agents, index: ProjectIndex) -> None:
        self.runs: dict[int, Run] = {}
        self.viewers = Viewers(worker, self.runs)
        self.capacity = Capacity(worker)
        self.journal = Journal(worker, self.viewers.publish)
        self.reports = Reports(worker)
        self.endings = Endings(worker, agents, self.viewers)
        #: The session of each turn that a call of the Python interface is waiting for.
        self.awaited: dict[int, str] = {}
        self._worker = worker
        self._agents = agents
        self._index = index
        #: A run gives up its capacity before its ending is announced and counted. A drain waits for both.
        self._finishing: set[Run] = set()
        self._turnstile = Turnstile(worker.db, self.is_shared)
        self._short_of_room = False
        self._left_to_others: set[int] = set()
        worker.signals.on("waiting", self.claim)
        worker.signals.on("control", self._heed)
        worker.signals.on("follow", self._follow)

    @property
    def idle(self) -> bool:
        return self.capacity.idle and not self._finishing and self.reports.idle

    def __iter__(self) -> Iterator[Run]:
        return iter(list(self.runs.values()))

    def is_shared(self) -> bool:
        """Whether work here can hold up anybody else."""
        return len(self.runs) + self._worker.seats.taken > 1

    def may_begin(self, sql: store.Sql, session: Session) -> bool:
        """Whether this worker may begin the session's turn.

        The worker that has the session's warm process has priority, as long as it takes turns.
        """
        if not self._worker.takes_turns:
            return False
        warm_worker = session.warm_worker
        return warm_worker in (None, self._worker.id) or not store.workers.takes_turns(sql, warm_worker or "")

    def _is_ours(self, session_id: str, turn_id: int = 0) -> bool:
        """A guest takes only the turns that it waits for, and those ahead of them in their session."""
        return self._worker.serving or any(
            session == session_id and turn_id <= awaited for awaited, session in list(self.awaited.items())
        )

    def follow_project(self, sql: store.Sql, session: Session, agent: Agent) -> None:
        """Call this before a turn begins. A runtime's own session belongs to the folder that it began in."""
        directory = folders.current(self._worker.settings, self._agents, session, agent.name)
        if directory != session.directory:
            store.sessions.update(sql, session, directory=directory, **lifecycle.forgetting())

    def start(
        self, agent: Agent, session: Session, turn: StoredTurn, progress: Progress | None = None
    ) -> None:
        """Run a turn that has begun or resumed in the store, with room reserved for it."""
        progress = progress or Progress([], int(turn.request["creates_session"]), 0)
        run = self.runs[turn.id] = Run(
            self._worker, self.journal, agent, session, turn, progress, self._finish
        )
        spawn(partial(self._execute, run))
        self._index.note(session)
        self._worker.sessions_changed([session.id])

    def claim(self, session_id: str, *, overdue: bool = False) -> None:
        """Begin or resume the session's next turn here, if that is allowed and there is room."""
        if not (self._worker.takes_turns and self._is_ours(session_id)):
            return
        resumed, progress = None, None
        with ExitStack() as undo:
            with self._worker.db.transaction(durable=False) as sql:
                session = store.sessions.lock(sql, session_id)
                turn = next(iter(store.turns.live(sql, session_id)), None)
                if not (
                    session and turn and self._is_ready(turn) and (overdue or self.may_begin(sql, session))
                ):
                    return
                agent = self._agents.find(turn.agent)
                if not (ending := self._end_unrun(sql, session, turn, agent)):
                    assert agent
                    try:
                        self.capacity.reserve(agent)
                    except Overloaded:
                        self._short_of_room = True
                        return
                    undo.callback(self.capacity.release, agent)
                    if turn.status == "paused":
                        resumed, progress = lifecycle.resume(sql, turn, self._worker.id)
                    else:
                        self.follow_project(sql, session, agent)
                        reported = bool(self._worker.host.hooks.after_turn)
                        lifecycle.begin(sql, session, turn, agent, self._worker.id, reported=reported)
            undo.pop_all()
        if ending:
            self.announce(ending)
        elif agent:
            # Viewers on other workers may have sent "follow" while the turn had no worker.
            self.journal.follow(turn.id)
            self.start(agent, session, turn, progress)
            if resumed:
                self._publish(turn, resumed)

    def _is_ready(self, turn: StoredTurn) -> bool:
        """A turn that this worker has lost stays out of its reach until the old run here has finished."""
        is_free = turn.worker is None and turn.wake_at <= now_ms() and turn.id not in self.runs
        return is_free and self._is_ours(turn.session_id, turn.id)

    def _end_unrun(
        self, sql: store.Sql, session: Session, turn: StoredTurn, agent: Agent | None
    ) -> Ending | None:
        """End a waiting or paused turn if it must not run. Much may have changed since it was accepted."""
        settings = self._worker.settings
        if turn.cancel_requested:
            return lifecycle.pass_over(sql, settings, session, turn)
        if turn.status == "waiting" and (spent := limits.overspending(sql, settings, turn.owner)):
            ended = Ended("failed", str(spent))
        elif not (agent and agent.settings.enabled):
            ended = Ended("failed", f"The agent {turn.agent} is no longer configured")
        elif turn.status == "paused" and not (
            # What the user approved for one folder must not run in another.
            agent.continues
            and session.directory == folders.current(settings, self._agents, session, agent.name)
        ):
            ended = Ended("interrupted", INTERRUPTED)
        else:
            return None
        return lifecycle.end(sql, settings, session, turn, ended)

    def claim_forgotten(self) -> None:
        """Poll for turns whose wait for their user has lapsed, and for any whose signal was lost.

        A turn that was also ready at the last poll is claimed even if another worker has its warm process.
        """
        ready = store.turns.ready(self._worker.db, now_ms())
        overdue, self._left_to_others = self._left_to_others, set(ready)
        self._claim_all(ready, overdue)

    def _claim_all(self, ready: dict[int, tuple[str, str]], overdue: Container[int] = ()) -> None:
        self._short_of_room = False
        for turn_id, (session_id, name) in ready.items():
            if (agent := self._agents.find(name)) and self.capacity.refusal(agent):
                self._short_of_room = True
            else:
                self.claim(session_id, overdue=turn_id in overdue)
                breathe()

    def announce(self, step: Ending | Pause) -> None:
        """Tell everyone of a committed ending or pause, and find a worker for what is next in the session."""
        if isinstance(step, Ending):
            self._announce_ending(step)
            return
        turn = step.turn
        self._publish(turn, step.batch)
        log.info("turn=%d paused=%s agent=%s session=%s", turn.id, step.reason, turn.agent, turn.session_id)
        if not turn.wake_at:
            spawn(lambda: self.offer(turn.session_id))

    def _publish(self, turn: StoredTurn, batch: Batch) -> None:
        self.viewers.publish(turn.id, batch)
        self._worker.signals.send("journal", [turn.id])

    def _announce_ending(self, ending: Ending) -> None:
        session, turn, ended = ending.session, ending.turn, ending.ended
        self.reports.wake()
        self._index.note(session)
        self._publish(turn, ending.batch)
        self._worker.sessions_changed([session.id, *ending.joined])

        usage = ended.usage
        self._worker.metrics.count_turn(ended.outcome, usage)
        log.info(
            "turn=%d outcome=%s agent=%s user=%r session=%s seconds=%.3f events=%d"
            " tokens_in=%d tokens_out=%d",
            *(turn.id, ended.outcome, turn.agent, turn.owner, session.id),
            *((now_ms() - turn.created_at) / 1000, ending.batch.last, usage.input, usage.output),
        )
        if ending.more_waiting:
            spawn(lambda: self.offer(session.id))

    def offer(self, session_id: str) -> None:
        """Find a worker for the session's next turn."""
        try:
            self.claim(session_id)
        except (StoreUnavailable, Conflict):
            return  # the next `claim_forgotten` poll finds the turn
        self._worker.signals.send("waiting", [session_id])

    def tick(self) -> None:
        """A run sets its own alarms, except that a drain has it look at every tick for a moment to pause."""
        for run in self if self._worker.draining else ():
            run.tick(time.monotonic())
        self.capacity.drop_idle()

    def _execute(self, run: Run) -> None:
        warm = self.capacity.take(run.session)
        self._turnstile.wait()
        run.execute(warm)

    def _finish(self, run: Run, warm: Warm | None) -> None:
        self._finishing.add(run)
        try:
            self._end_and_announce(run, warm)
        finally:
            self._finishing.discard(run)

    def _end_and_announce(self, run: Run, warm: Warm | None) -> None:
        ending = None
        try:
            conclusion = run.conclude()
            if conclusion.ended.outcome != "cancelled":  # a Stop waits behind nobody
                self._turnstile.wait()
            if warm and (run.session.temporary or run.pause):
                self.capacity.discard(warm)
                warm = None
            kept = bool(warm and self.capacity.keep(run.session.id, run.stored.id, warm))
            ending = self.endings.commit(run, conclusion, warm=kept)
        finally:
            self.capacity.release(run.agent)
            self.journal.unfollow(run.stored.id)
            del self.runs[run.stored.id]
        # The periodic polls make up for anything that is skipped here.
        with suppress(StoreUnavailable, Conflict):
            if ending:
                self.announce(ending)
            elif not self._worker.stopped.is_set():
                self.capacity.drop([run.session.id])
                self.viewers.refresh(run.stored.id)
            if self._short_of_room:
                self._claim_all(store.turns.ready(self._worker.db, now_ms()))
            self._worker.db.sync()  # in case the turn has no viewer

    def _heed(self, turn_id: int) -> None:
        if run := self.runs.get(turn_id):
            run.approvals.wake()
            if (turn := store.turns.get(self._worker.db, turn_id)) and turn.cancel_requested:
                run.stop("cancelled")

    def _follow(self, turn_id: int) -> None:
        if turn_id in self.runs and self.journal.follow(turn_id):
            self._worker.signals.send("journal", [turn_id])
