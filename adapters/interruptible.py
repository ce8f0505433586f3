"""Makes the wait for an uninterruptible call, such as a DNS lookup, end on a cancel."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

from .turn import Cancel

T = TypeVar("T")


class Cancelled(Exception):
    """The turn was cancelled during a wait."""


def interruptibly(call: Callable[[], T], cancel: Cancel, discard: Callable[[T], object] | None = None) -> T:
    """The result of `call`. After a cancel, it runs on in the background and `discard` gets its result."""
    if cancel.requested:
        raise Cancelled
    outcome: Future[T] = Future()
    wake = threading.Event()

    def work() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)
        wake.set()

    threading.Thread(target=work, daemon=True).start()
    try:
        with cancel.calling(wake.set):
            wake.wait()
        if cancel.requested:
            raise Cancelled
    except BaseException:
        if discard:
            outcome.add_done_callback(lambda late: late.exception() or discard(late.result()))
        raise
    return outcome.result()
