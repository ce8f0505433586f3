"""Stop without the database, from what this worker holds in memory."""

from contextlib import suppress

from ... import store
from ...concurrency import new_flag, spawn
from ...store import StoreError
from ..users.keys import Caller, Keys
from ..worker import Worker
from .control import TurnControl
from .runner import Runner

#: How long a Stop waits for the database before it does without.
PATIENCE_SECONDS = 1


class Outage:
    def __init__(self, worker: Worker, runner: Runner, turns: TurnControl, keys: Keys) -> None:
        self._worker = worker
        self._runner = runner
        self._turns = turns
        self._keys = keys

    def prepare(self) -> None:
        """Read the keys of the users whose turns run here. Call this often, so that a revocation counts."""
        is_needed = self._runner.runs and self._keys.exist()
        self._keys.remember(store.keys.of_turns_on(self._worker.db, self._worker.id) if is_needed else [])

    def strands_turns(self) -> bool:
        """Whether turns run here while the database does not answer."""
        if not self._runner.runs:
            return False
        answered = new_flag()

        def ask() -> None:
            with suppress(StoreError):
                store.keys.any_exist(self._worker.db.within(PATIENCE_SECONDS))
                answered.set()

        spawn(ask)  # a query to a machine that has vanished outlasts any timeout of ours
        return not answered.wait(PATIENCE_SECONDS)

    def stop(self, caller: Caller, stream_id: str) -> bool:
        """Cancel the caller's turn, if it runs here. Its ending is stored once the database is back."""
        for run in self._runner:
            turn = run.stored
            if turn.stream_id == stream_id and turn.owner == caller.user and caller.may_use(turn.agent):
                self._turns.cancel_in_outage(turn)
                return True
        return False
