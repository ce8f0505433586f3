"""How a worker stops without dropping turns.

The drain must meet its deadlines even if the database is unavailable, so every step that needs the database
runs in the background.
"""

import logging
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Protocol

from ... import store
from ...concurrency import new_flag, spawn
from ...store import StoreError
from ..worker import Worker
from .leases import Leases
from .run import GRACE_SECONDS
from .runner import Runner

log = logging.getLogger("turnwire")

POLL_SECONDS = 0.05
#: How long the worker's last writes may take, to the database and to its clients.
DEPARTURE_SECONDS = 2


class Server(Protocol):
    """What the web server knows, and the engine cannot."""

    def serving(self) -> bool:
        """Whether any request has yet to be answered."""

    def siblings(self) -> set[int]:
        """The pids of the server's workers, including those that are still starting."""


class Drain:
    def __init__(self, worker: Worker, runner: Runner, leases: Leases) -> None:
        self._deadline = math.inf
        self._worker = worker
        self._runner = runner
        self._leases = leases

    def finish_within(self, seconds: float) -> None:
        """Set the deadline, or bring it forward. It never moves later."""
        self._deadline = min(self._deadline, time.monotonic() + seconds)

    def run(self, server: Server | None, last_step: Callable[[], object]) -> None:
        worker, runner, viewers = self._worker, self._runner, self._runner.viewers
        if runner.runs:
            seconds = self._deadline - time.monotonic()
            log.info("draining: waiting up to %.0f s for %d turns", seconds, len(runner.runs))
        # Renew the lease now, to tell the other workers at once that this one is draining.
        spawn(partial(_attempt, self._leases.renew))
        worker.every(0.25, partial(self._dismiss_viewers, server))
        while time.monotonic() < self._deadline and (
            (server and server.serving()) or worker.seats.taken or not runner.idle
        ):
            time.sleep(POLL_SECONDS)

        # Workers that stop together interrupt their turns at the same time, so also wait for the viewers of
        # turns that run elsewhere.
        give_up = time.monotonic() + GRACE_SECONDS + 1
        while time.monotonic() < give_up and (any(viewers) or not runner.idle):
            for run in runner:
                run.let_go("deploy")
            time.sleep(POLL_SECONDS)
        for viewer in viewers:
            viewer.nudge("dismissed")

        departed = new_flag()
        spawn(partial(_attempt, self._leases.resign, worker.metrics.save, last_step, departed.set))
        # A viewer that has ended still has its response to finish, which the process's exit would cut off.
        give_up = time.monotonic() + DEPARTURE_SECONDS
        departed.wait(DEPARTURE_SECONDS)
        while time.monotonic() < give_up and worker.seats.taken:
            time.sleep(POLL_SECONDS)

    def _dismiss_viewers(self, server: Server | None) -> None:
        """Dismiss the viewers that would hold the drain up for nothing.

        A turn that has no worker runs only after the restart if there is no successor, and one in a parked
        session may wait for days. A turn that continues elsewhere can be as long as it likes.
        """
        viewers = [viewer for viewer in self._runner.viewers if viewer.turn.id not in self._runner.runs]
        if not viewers:
            return
        is_last = time.monotonic() >= self._deadline or not self._has_successor(server)
        db = self._worker.db
        waiting, parked = store.turns.waiting(db) if is_last else set(), store.turns.parked_sessions(db)
        for viewer in viewers:
            turn = viewer.turn
            if turn.id in waiting or turn.session_id in parked or (turn.continues and viewer.reconnects):
                viewer.nudge("dismissed")

    def _has_successor(self, server: Server | None) -> bool:
        """Whether another worker takes turns, or will once it has started, however long that takes."""
        workers = store.workers.everyone(self._worker.db)
        if any(not other.draining and other.id != self._worker.id for other in workers):
            return True
        return bool(server and server.siblings() - {other.pid for other in workers})


def _attempt(*steps: Callable[[], object]) -> None:
    for step in steps:
        try:
            step()
        except StoreError as error:
            log.warning("while draining: %s", error)
