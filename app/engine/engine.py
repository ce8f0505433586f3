"""Puts a worker's parts together, keeps their timers going, and drains them."""

import logging
import threading
import time
from collections.abc import Callable
from functools import partial

from .. import store
from ..settings import Settings
from ..store import StoreError
from ..store.turns import TurnRow
from . import housekeeping
from .admission import Admission
from .agents import Agents
from .inbox import Inbox
from .keys import Caller, Keys
from .leases import BEATS_PER_LEASE, INTERRUPTED, Leases
from .project_index import ProjectIndex
from .prompts import Prompt
from .run import GRACE_SECONDS
from .runner import Runner
from .sessions import Sessions
from .turns import Turns
from .worker import Worker

log = logging.getLogger("turnwire")

TICK_SECONDS = 0.25
#: How long a draining worker gives a replacement to appear and take the waiting turns.
SUCCESSION_SECONDS = 5


class Engine:
    """One for each process. Make it after the fork, and after gevent has patched."""

    def __init__(self, settings: Settings, agents: Agents) -> None:
        self.settings = settings
        self.agents = agents
        self.worker = worker = Worker(settings)
        self._index = index = ProjectIndex(worker, agents)
        self._runner = runner = Runner(worker, agents, index)
        self._leases = leases = Leases(worker, runner)
        self._draining = threading.Lock()
        self._deadline = float("inf")

        self.keys = Keys(worker.db)
        self.inbox = Inbox(worker)
        self.viewers = runner.viewers
        self.turns = Turns(worker, runner)
        self.sessions = Sessions(worker, agents, self.turns, runner.capacity, index)
        self.submit = Admission(worker, agents, runner, self.sessions, self.turns).submit

        try:
            worker.signals.start()
            leases.beat()
        except StoreError:
            self._close()
            raise
        beat = settings.lease_seconds / BEATS_PER_LEASE
        # The first of these never waits for the database, so heartbeats and Stop go on without it.
        worker.every(min(TICK_SECONDS, settings.heartbeat_seconds / 4), self.viewers.tick, runner.tick)
        worker.every(beat, leases.beat)
        worker.every(min(beat, 1), self.viewers.follow_remote_turns, runner.claim_forgotten)
        worker.every(beat, worker.db.maintain, worker.metrics.save, index.flush)
        worker.every(settings.housekeeping_seconds, partial(housekeeping.prune, worker.db))

    def ask(self, caller: Caller, prompt: Prompt) -> TurnRow:
        """Submit a prompt whose answer the same request will read."""
        self.viewers.check_room()
        turn = self.submit(caller, prompt).turn
        assert turn, "only a prompt with an idempotency key can be a repeat"
        return turn

    def check_store(self) -> None:
        store.keys.any_exist(self.worker.db)

    def drain(self, seconds: float) -> None:
        """Begin no more turns, give running ones `seconds` to finish, interrupt the rest, and shut down.

        It may be called again meanwhile, to shorten the time or to wait for the end.
        """
        self._deadline = min(self._deadline, time.monotonic() + seconds)
        with self._draining:
            if not self.worker.stopped.is_set():
                self._drain()

    def _drain(self) -> None:
        runner, began = self._runner, time.monotonic()
        self.worker.draining = True
        if runner.runs:
            log.info("draining: waiting up to %.0f s for %d turns", self._deadline - began, len(runner.runs))
        self._attempt(self._leases.renew)
        while time.monotonic() < self._deadline and not (runner.capacity.idle and not self.viewers.count):
            self._attempt(partial(self._dismiss_viewers, time.monotonic() - began > SUCCESSION_SECONDS))
            time.sleep(0.05)

        give_up = time.monotonic() + GRACE_SECONDS + 1
        while time.monotonic() < give_up and not runner.capacity.idle:
            for run in runner:
                run.stop("interrupted", INTERRUPTED)
            time.sleep(0.05)
        for viewer in self.viewers:
            viewer.nudge("dismissed")
        self._attempt(partial(self._index.flush, now=True))
        self._attempt(self.worker.metrics.save)
        self._attempt(self._leases.resign)
        self._close()

    def _dismiss_viewers(self, succession_over: bool) -> None:
        """Let go of those who are better served by another worker, or who would wait here for nothing."""
        for viewer in self.viewers:
            if viewer.turn.id in self._runner.runs:
                continue
            if viewer.resumable or (succession_over and not self._leases.have_peers):
                turn = store.turns.get(self.worker.db, viewer.turn.id)
                if turn and not turn.ended and (viewer.resumable or turn.status == "waiting"):
                    viewer.nudge("dismissed")

    def _attempt(self, step: Callable[[], object]) -> None:
        try:
            step()
        except StoreError as error:
            log.warning("while draining: %s", error)

    def _close(self) -> None:
        self._runner.journal.close()
        self.worker.close()
