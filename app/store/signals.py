"""How workers wake each other.

A signal only names a turn or a session to check; what happened is in the database. Signals can be lost, so
code that waits for one also polls the database.
"""

import logging
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from typing import Any, Literal, get_args

from ..concurrency import Queue, new_queue, spawn, take_all

log = logging.getLogger("turnwire")

Kind = Literal[
    "follow",  # somebody views this turn from another worker
    "journal",  # this turn has new events
    "control",  # this turn was cancelled, or its approval was answered
    "session",  # this session's messages changed, or one of its turns began or ended
    "waiting",  # a turn waits for a worker
    "disk full",  # this turn has failed, and there is no room for a row that says so
]
Keys = Sequence[int | str]

#: The most keys in one message. Even with the longest session ids, this many fit in a NOTIFY payload.
KEYS_PER_MESSAGE = 48


class Signals(ABC):
    """Each kind has its own queue and task, so a handler that waits for a lock delays no stream or Stop."""

    def __init__(self) -> None:
        self._handlers: dict[str, list[Callable[[Any], object]]] = defaultdict(list)
        self._inboxes: dict[str, Queue[Keys | None]] = {kind: new_queue() for kind in get_args(Kind)}

    def on(self, kind: Kind, handler: Callable[[Any], object]) -> None:
        """Call `handler` with the key of each such signal from another worker."""
        self._handlers[kind].append(handler)

    def send(self, kind: Kind, keys: Keys) -> None:
        """Tell every other worker. Never blocks and never fails."""
        for start in range(0, len(keys), KEYS_PER_MESSAGE):
            self._transmit(kind, keys[start : start + KEYS_PER_MESSAGE])

    def start(self) -> None:
        for kind in self._inboxes:
            spawn(partial(self._handle, kind))

    def close(self) -> None:
        for inbox in self._inboxes.values():
            inbox.put(None)

    def _dispatch(self, kind: str, keys: Keys) -> None:
        if kind in self._handlers:
            self._inboxes[kind].put(keys)

    def _handle(self, kind: str) -> None:
        """A key that came several times meanwhile is handled once, so no backlog builds up."""
        while heard := take_all(self._inboxes[kind]):
            for key in dict.fromkeys(chain.from_iterable(heard)):
                for handler in self._handlers[kind]:
                    try:
                        handler(key)
                    except Exception as error:
                        log.warning("could not act on a %s signal: %s", kind, error)

    @abstractmethod
    def _transmit(self, kind: Kind, keys: Keys) -> None: ...
