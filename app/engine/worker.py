"""This process as one of the database's workers: what every part of the engine shares."""

import hashlib
import logging
import math
import secrets
import time
from collections.abc import Callable, Sequence

from .. import store
from ..concurrency import new_flag, spawn
from ..settings import Settings
from .crowd import Intakes, Seats
from .host import Host
from .metrics import Metrics
from .policy import Policy
from .wheel import Wheel

log = logging.getLogger("turnwire")

TICK_SECONDS = 0.25


def open_store(settings: Settings) -> store.Database:
    return store.connect(
        settings.database,
        pool_size=settings.database_pool_size,
        timeout=settings.database_timeout_seconds,
        synchronous=settings.sqlite_synchronous,
    )


class Worker:
    """This process's identity, database, signals and timers. The other parts of the engine all share it.

    It takes turns while it holds a lease and is not draining. `stopped` is set once it has closed.
    Until it is `serving`, it is a guest, such as a cron job, and runs only the turns that it waits for.
    """

    def __init__(
        self,
        settings: Settings,
        host: Host | None = None,
        policy: Policy | None = None,
        *,
        serving: bool = True,
    ) -> None:
        self.id = secrets.token_hex(6)
        self.settings = settings
        self.host = host or Host()
        self.policy = policy or Policy(settings)
        self.serving = serving
        self.db = open_store(settings)
        self.signals = self.db.signals(self.id)
        self.metrics = Metrics(self.db)
        self.wheel = Wheel(min(TICK_SECONDS, settings.heartbeat_seconds / 4))
        self._database_tag = hashlib.sha256(self.db.name.encode()).hexdigest()[:12]
        self.seats = Seats(settings)
        self.intakes = Intakes(settings)
        self.stopped = new_flag()
        #: When it began to shut down, as a `time.monotonic` value.
        self.draining_since = math.inf
        self._leased_until = -math.inf
        self._session_listeners: list[Callable[[str], object]] = []

    @property
    def tag(self) -> str:
        """The tag on this worker's agent processes, in the form `<database>/<worker>`."""
        return f"{self._database_tag}/{self.id}"

    @property
    def draining(self) -> bool:
        """The worker is shutting down, and begins no more turns."""
        return self.draining_since < math.inf

    @property
    def stays(self) -> bool:
        """Whether other workers and later turns can count on this worker."""
        return self.serving and not self.draining

    @property
    def takes_turns(self) -> bool:
        """Whether turns may begin here.

        A turn that began without a lease would be mistaken for a dead worker's turn, and interrupted.
        """
        return not self.draining and time.monotonic() < self._leased_until

    def note_lease(self, until: float) -> None:
        """No other worker can take the lease before `until`, which is a `time.monotonic` value."""
        self._leased_until = until

    def start_afresh(self) -> None:
        """Take a new id, after the lease was lost. Whatever has the old id stays a dead worker's for good."""
        self.id = secrets.token_hex(6)

    def begin_draining(self) -> None:
        self.draining_since = min(self.draining_since, time.monotonic())

    def on_session_change(self, listener: Callable[[str], object]) -> None:
        """Call `listener` when a session's messages change or its turn begins or ends, on any worker."""
        self._session_listeners.append(listener)
        self.signals.on("session", listener)

    def sessions_changed(self, session_ids: Sequence[str]) -> None:
        self.signals.send("session", session_ids)
        for listener in self._session_listeners:
            for session_id in session_ids:
                listener(session_id)

    def every(self, seconds: float, *chores: Callable[[], object]) -> None:
        """Do `chores` again and again until the worker stops, whatever goes wrong in them."""

        def repeat() -> None:
            known: set[str] = set()
            while not self.stopped.wait(seconds):
                complaints = {text for chore in chores if (text := self._attempt(chore))}
                for complaint in complaints - known:
                    log.warning("%s; will keep trying", complaint)
                known = complaints

        spawn(repeat)

    def close(self) -> None:
        self.stopped.set()
        self.signals.close()
        self.db.close()

    def _attempt(self, chore: Callable[[], object]) -> str | None:
        """Run a chore, and return the message of the database error that it raised, if any."""
        try:
            if not self.stopped.is_set():
                chore()
        except store.StoreError as error:
            return None if self.stopped.is_set() else str(error)
        except Exception:
            log.exception("a periodic task failed")
        return None
