"""Whether the clients of a server that is stopping have another server to go to."""

from collections.abc import Container
from functools import partial

from ... import store
from ..errors import Overloaded
from ..worker import Worker
from .leases import machine
from .runner import Runner

POLL_SECONDS = 0.25


class Succession:
    def __init__(self, worker: Worker, runner: Runner) -> None:
        self._worker = worker
        self._runner = runner
        #: Whether another server takes turns. None until this one stops and the database has said.
        self._found: bool | None = None

    def watch(self, siblings: Container[int]) -> None:
        """Call this when the whole server stops, with the pids of its workers."""
        self._worker.every(POLL_SECONDS, partial(self._look, siblings))

    @property
    def must_listen(self) -> bool:
        """Whether turns run here that their clients could not otherwise stop, answer or resume."""
        return bool(self._runner.runs) and not (self._found or self._worker.stopped.is_set())

    def refuse_if_last(self) -> None:
        """A prompt would wait for a restart that may never come, so its sender had better keep it."""
        if self._found is False:
            raise Overloaded("The server is shutting down")

    def _look(self, siblings: Container[int]) -> None:
        """Siblings are stopping too, although their rows may not say so yet."""
        here = machine()
        self._found = any(
            not (other.draining or (other.machine == here and other.pid in siblings))
            for other in store.workers.everyone(self._worker.db)
        )
