"""What all the sandboxes of one user may hold of a worker together. Past that, only that user waits."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from weakref import WeakValueDictionary

from ...interruptible import Cancelled
from ...turn import Cancel, Turn

#: To each of the two ports. A package manager opens up to 64.
MAX_CONNECTIONS = 128
#: A slow lookup holds one of the ten threads that the whole worker has for calls that block.
MAX_LOOKUPS = 2
#: The share of the worker's time that checking one user's model calls may take.
SHARE_OF_TIME = 0.25
MAX_PAUSE_SECONDS = 2.0
CANCEL_SECONDS = 0.1


class Allowance:
    """A semaphore whose holders take any amount, and whose waits a cancel ends with `Cancelled`."""

    def __init__(self, total: int) -> None:
        self._free = total
        self._changed = threading.Condition()

    @contextmanager
    def holding(self, amount: int, cancel: Cancel) -> Iterator[None]:
        with self._changed:
            while amount > self._free:
                if cancel.requested:
                    raise Cancelled
                self._changed.wait(CANCEL_SECONDS)
            self._free -= amount
        try:
            yield
        finally:
            with self._changed:
                self._free += amount
                self._changed.notify_all()


class UserAllowances:
    def __init__(self, max_bytes: int) -> None:
        self.relay_connections = Allowance(MAX_CONNECTIONS)
        self.proxy_connections = Allowance(MAX_CONNECTIONS)
        self.lookups = Allowance(MAX_LOOKUPS)
        #: For the requests that the provider has not begun to answer.
        self.request_bytes = Allowance(max_bytes)
        self._computing = Allowance(1)
        self._next_start = 0.0

    @contextmanager
    def computing(self, cancel: Cancel) -> Iterator[None]:
        """Run one block at a time, each after a pause in proportion to the CPU time of the one before."""
        with self._computing.holding(1, cancel):
            if (pause := self._next_start - time.monotonic()) > 0 and cancel.wait(pause):
                raise Cancelled
            started = time.thread_time()
            try:
                yield
            finally:
                pause = (time.thread_time() - started) * (1 / SHARE_OF_TIME - 1)
                self._next_start = time.monotonic() + min(pause, MAX_PAUSE_SECONDS)


_IN_USE: WeakValueDictionary[object, UserAllowances] = WeakValueDictionary()


def allowances_for(turn: Turn) -> UserAllowances:
    """A user's sandboxes share one workspace. Their name could also be that of another app's user."""
    return _IN_USE.setdefault((turn.workspace, turn.max_line_bytes), UserAllowances(turn.max_line_bytes))
