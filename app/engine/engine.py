"""Puts a worker's parts together, keeps their timers going, and drains them."""

import logging
import threading
import time
from collections.abc import Callable
from functools import partial

from .. import store
from ..concurrency import new_flag, spawn
from ..settings import Settings
from ..store import StoreError
from ..store.turns import TurnRow
from . import housekeeping
from .admission import Admission
from .agents import Agents
from .files import Files
from .inbox import Inbox
from .keys import Caller, Keys
from .leases import BEATS_PER_LEASE, INTERRUPTED, Leases
from .project_index import ProjectIndex
from .prompts import Prompt
from .run import GRACE_SECONDS
from .runner import Runner
from .sessions import Sessions
from .tokens import Tokens
from .turns import Turns
from .watches import Watches
from .worker import Worker

log = logging.getLogger("turnwire")

TICK_SECONDS = 0.25
#: How long a draining worker gives a replacement to appear and take the waiting turns.
SUCCESSION_SECONDS = 5
#: How long it gives the database to take its last writes.
DEPARTURE_SECONDS = 2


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
        self.files = Files(worker.db)
        self.tokens = Tokens(worker, self.sessions)
        self.watches = Watches(worker, self.viewers, self.keys)
        self.submit = Admission(worker, agents, runner, self.sessions, self.turns).submit

        try:
            worker.signals.start()
            leases.renew()
        except StoreError:
            self._close()
            raise
        beat = settings.lease_seconds / BEATS_PER_LEASE
        # The first of these never waits for the database, so heartbeats and Stop go on without it.
        worker.every(min(TICK_SECONDS, settings.heartbeat_seconds / 4), self.viewers.tick, runner.tick)
        worker.every(beat, leases.renew)
        worker.every(min(beat, 1), leases.patrol, self.viewers.follow_remote_turns, runner.claim_forgotten)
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

    def drain(self, seconds: float, serving: Callable[[], bool] = lambda: False) -> None:
        """Begin no more turns, give running ones `seconds` to finish, interrupt the rest, and shut down.

        It also waits while the server is `serving` requests. It may be called again meanwhile, to
        shorten the time or to wait for the end.
        """
        self._deadline = min(self._deadline, time.monotonic() + seconds)
        with self._draining:
            if not self.worker.stopped.is_set():
                self._drain(serving)

    def _drain(self, serving: Callable[[], bool]) -> None:
        """It keeps its times even if the database is away, so all that needs one happens aside."""
        runner, worker = self._runner, self.worker
        worker.draining = True
        self.watches.dismiss()
        if runner.runs:
            seconds = self._deadline - time.monotonic()
            log.info("draining: waiting up to %.0f s for %d turns", seconds, len(runner.runs))
        spawn(partial(self._attempt, self._leases.renew))  # so that the others know at once
        worker.every(TICK_SECONDS, partial(self._dismiss_viewers_of_waiting_turns, time.monotonic()))
        while time.monotonic() < self._deadline and (
            serving() or self.viewers.count or not runner.capacity.idle
        ):
            time.sleep(0.05)

        # Workers that stop together interrupt together, so a turn that runs elsewhere may end now too.
        give_up = time.monotonic() + GRACE_SECONDS + 1
        while time.monotonic() < give_up and (any(self.viewers) or not runner.capacity.idle):
            for run in runner:
                run.stop("interrupted", INTERRUPTED)
            time.sleep(0.05)
        for viewer in self.viewers:
            viewer.nudge("dismissed")

        departed = new_flag()
        last_steps = (self._leases.resign, worker.metrics.save, partial(self._index.flush, now=True))
        spawn(partial(self._attempt, *last_steps, departed.set))
        departed.wait(DEPARTURE_SECONDS)
        self._close()

    def _dismiss_viewers_of_waiting_turns(self, draining_since: float) -> None:
        """With no other worker their turns run after the restart, which they would only hold up."""
        now = time.monotonic()
        if now < self._deadline and (now < draining_since + SUCCESSION_SECONDS or self._leases.have_peers):
            return
        if viewers := [viewer for viewer in self.viewers if viewer.turn.id not in self._runner.runs]:
            waiting = store.turns.waiting(self.worker.db)
            for viewer in viewers:
                if viewer.turn.id in waiting:
                    viewer.nudge("dismissed")

    def _attempt(self, *steps: Callable[[], object]) -> None:
        for step in steps:
            try:
                step()
            except StoreError as error:
                log.warning("while draining: %s", error)

    def _close(self) -> None:
        self._runner.journal.close()
        self.worker.close()
