"""Gives the answer of each ended turn to the host's `after_turn`, at least once.

A report is stored together with its turn's ending, and deleted once the hooks have returned. So if a worker
dies in between, another one finds it.
"""

import logging
import threading
import time
from contextlib import suppress
from functools import partial
from typing import Any

from ... import store
from ...adapters import Usage
from ...adapters.events import now_ms
from ...concurrency import spawn
from ...store import StoreError
from ...store.users.reports import Report
from ..host import Answer
from ..worker import Worker

log = logging.getLogger("turnwire")

#: How many reports a worker delivers at once. Each may take a connection from the host's own pool.
AT_ONCE = 8
LONGEST_PAUSE_SECONDS = 3600


def _pause(attempts: int) -> int:
    """The seconds to wait after that many attempts have failed."""
    return min(int(3 ** (attempts - 1)), LONGEST_PAUSE_SECONDS)


class Reports:
    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._settings = worker.settings
        self._hooks = worker.host.hooks.after_turn
        self._claiming = threading.Lock()
        #: When each piece of work under way stops counting as such, because a hook may hang for ever.
        self._under_way: dict[object, float] = {}
        self._looking: set[object] = set()

    @property
    def idle(self) -> bool:
        return not (self._looking or self._busy())

    def wake(self) -> None:
        """Deliver what is due, without making the caller wait. `deliver` is also polled."""

        def look() -> None:
            try:
                with suppress(StoreError):
                    self.deliver()
            finally:
                self._looking.discard(look)

        if self._hooks:
            self._looking.add(look)
            spawn(look)

    def deliver(self) -> None:
        """Start on the reports that are due. A worker that is about to leave takes only its own."""
        if not self._hooks:
            return
        worker, patience = self._worker, self._settings.after_turn_seconds
        with self._claiming:
            room, only_of = max(0, AT_ONCE - self._busy()), None if worker.stays else worker.id
            for report_id, attempts in store.reports.due(worker.db, now_ms(), room, only_of=only_of):
                with worker.db.transaction() as sql:
                    until = now_ms() + int(max(patience, _pause(attempts + 1)) * 1000)
                    report = store.reports.claim(sql, report_id, attempts, worker.id, until)
                if report:
                    self._under_way[report.id, report.attempts] = time.monotonic() + patience
                    spawn(partial(self._attempt, report))

    def _busy(self) -> int:
        now = time.monotonic()
        return sum(now < until for until in list(self._under_way.values()))

    def _attempt(self, report: Report) -> None:
        fields: dict[str, Any] = report.answer | {"usage": Usage(**report.answer["usage"])}
        answer = Answer(**fields)
        most = self._settings.after_turn_attempts
        taken = report.attempts <= most and self._call_hooks(answer)
        # If the result cannot be stored, the report is delivered again when its time is up.
        with suppress(StoreError), self._worker.db.transaction() as sql:
            if taken or report.attempts >= most:
                store.reports.delete(sql, report.id)
            else:
                store.reports.postpone(sql, report, now_ms() + _pause(report.attempts) * 1000)
        if not taken and report.attempts >= most:
            log.error(
                "after_turn is given up after %d attempts (after_turn_attempts): user=%r session=%s",
                *(most, answer.user, answer.session_id),
            )
        self.wake()
        del self._under_way[report.id, report.attempts]

    def _call_hooks(self, answer: Answer) -> bool:
        taken = True
        for hook in self._hooks:
            try:
                with self._worker.host.context():
                    hook(answer)
            except BaseException:  # also `sys.exit` and `gevent.Timeout`, which `Exception` would miss
                log.exception("after_turn raised for user=%r session=%s", answer.user, answer.session_id)
                taken = False
        return taken
