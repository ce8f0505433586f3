"""Greenlets in a process that gevent has patched, threads in any other.

The choice is made at each call and not at import, because gunicorn patches after `--preload`.
"""

import logging
import queue
import sys
import threading
import time
from collections.abc import Callable
from functools import cache
from typing import Any, Protocol, TypeVar, cast

T = TypeVar("T")

log = logging.getLogger("turnwire")

#: One for the database's fsync, and one for whoever holds its write lock.
URGENT_THREADS = 2


class Queue(Protocol[T]):
    def put(self, item: T, /) -> None: ...
    def get(self, block: bool = True, timeout: float | None = None) -> T: ...
    def qsize(self) -> int: ...


class Flag(Protocol):
    def set(self) -> None: ...
    def clear(self) -> None: ...
    def is_set(self) -> bool: ...
    def wait(self, timeout: float | None = None) -> bool: ...


def patched() -> bool:
    monkey = sys.modules.get("gevent.monkey")
    return monkey is not None and bool(monkey.is_module_patched("socket"))


def spawn(work: Callable[[], object]) -> None:
    def logged() -> None:
        try:
            work()
        except Exception:
            log.exception("a background task failed")

    if patched():
        import gevent

        gevent.spawn_raw(logged)
    else:
        threading.Thread(target=logged, daemon=True).start()


def new_queue() -> Queue[T]:
    if patched():
        import gevent.queue

        return cast(Queue[T], gevent.queue.SimpleQueue())
    return queue.SimpleQueue()


def take_all(source: Queue[T | None]) -> list[T]:
    """Wait for an item, then take all that are queued. Returns an empty list once None closes the queue."""
    items = [source.get()]
    while source.qsize():
        items.append(source.get())
    return [] if None in items else items  # type: ignore[return-value]


def new_flag() -> Flag:
    if patched():
        import gevent.event

        return cast(Flag, gevent.event.Event())
    return threading.Event()


def breathe() -> None:
    """Let other greenlets run during a long loop that never blocks. SQLite queries do not yield to them."""
    if patched():
        time.sleep(1e-6)  # after `sleep(0)`, gevent would resume here without polling any socket


def await_idle(seconds: float) -> None:
    """Wait until no socket or timer has work for another greenlet, but no longer than `seconds`."""
    if patched():
        import gevent

        gevent.with_timeout(seconds, gevent.idle, timeout_value=None)


def offload(work: Callable[[], T], *, urgent: bool = False) -> T:
    """Run a call that blocks in C, such as an fsync, without freezing the other greenlets.

    `urgent` work has threads of its own, so that it never waits behind what users can ask for.
    """
    if not patched():
        return work()
    import gevent

    def attempt() -> tuple[T] | Exception:
        try:
            return (work(),)
        except Exception as error:  # gevent's thread pool would print the error as well as raise it
            return error

    hub = gevent.get_hub()
    result: tuple[T] | Exception = (_urgent_threads(hub) if urgent else hub.threadpool).apply(attempt)
    if isinstance(result, Exception):
        raise result
    return result[0]


@cache
def _urgent_threads(hub: Any) -> Any:
    import gevent.threadpool

    return gevent.threadpool.ThreadPool(URGENT_THREADS, hub)
