"""What a running turn has used so far, and whether its user's budget allows more."""

import threading
from collections.abc import Callable

from ...adapters import Usage
from ...adapters.contract import Refused
from .estimates import Tally
from .storage import Storage


class Spending:
    def __init__(
        self, storage: Storage, tally: Tally, stop: Callable[[Refused], None], *, is_saved: bool
    ) -> None:
        """Saving the tally costs a commit, so it `is_saved` only if somebody counts on it."""
        self.tally = tally
        #: The characters that the model has written.
        self.written = tally.output_at
        self._storage, self._stop, self._is_saved = storage, stop, is_saved
        #: A sandbox's relay reports from threads of its own.
        self._lock = threading.Lock()

    def add(self, usage: Usage) -> None:
        with self._lock:
            self.tally.add(usage, self.written)
            if self._is_saved:
                self._storage.save(self.tally)

    def note_preamble(self, characters: int) -> None:
        if characters != self.tally.preamble:
            self.tally.preamble = characters
            self.add(Usage())

    def check_budget(self, pending: int) -> None:
        if spent := self._storage.overspending(self.tally.usage.tokens + pending):
            self._stop(refusal := Refused(str(spent)))
            raise refusal
