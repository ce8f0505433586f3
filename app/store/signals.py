"""How workers wake each other.

A signal only says where to look: what happened is in a row. One may be lost, so whoever waits for a
signal also looks for itself now and then.
"""

import logging
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, Literal

log = logging.getLogger("turnwire")

Kind = Literal[
    "follow",  # somebody views this turn from another worker
    "journal",  # this turn has new events
    "control",  # this turn was cancelled, or its approval was answered
    "session",  # this session's messages changed, or one of its turns began or ended
    "waiting",  # a turn waits for a worker
]

#: Keys in one message. With the longest session ids this fits a NOTIFY.
KEYS_PER_MESSAGE = 48


class Signals(ABC):
    def __init__(self) -> None:
        self._handlers: dict[str, list[Callable[[Any], object]]] = defaultdict(list)

    def on(self, kind: Kind, handler: Callable[[Any], object]) -> None:
        """Call `handler` with the key of each such signal from another worker."""
        self._handlers[kind].append(handler)

    def send(self, kind: Kind, keys: Sequence[int | str]) -> None:
        """Tell every other worker. Never blocks and never fails."""
        for start in range(0, len(keys), KEYS_PER_MESSAGE):
            self._transmit(kind, keys[start : start + KEYS_PER_MESSAGE])

    def _dispatch(self, kind: str, keys: Sequence[int | str]) -> None:
        for handler in self._handlers[kind]:
            for key in keys:
                try:
                    handler(key)
                except Exception as error:
                    log.warning("could not act on a %s signal: %s", kind, error)

    @abstractmethod
    def _transmit(self, kind: Kind, keys: Sequence[int | str]) -> None: ...

    @abstractmethod
    def start(self) -> None: ...

    @abstractmethod
    def close(self) -> None: ...
