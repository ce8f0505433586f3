"""A timing wheel: thousands of deadlines on one timer, where a tick costs only as much as is due."""

import logging
import math
import threading
import time
from collections.abc import Callable

log = logging.getLogger("turnwire")

#: It is called with the time, as a `time.monotonic` value, and must not block.
Alarm = Callable[[float], object]


class Wheel:
    """Each alarm sits in the slot of the first tick after its time, and goes off once."""

    def __init__(self, tick_seconds: float) -> None:
        self.tick_seconds = tick_seconds
        self._slots: dict[int, set[Alarm]] = {}
        self._slot_of: dict[Alarm, int] = {}
        self._next = math.floor(time.monotonic() / tick_seconds)
        self._lock = threading.Lock()

    def set(self, alarm: Alarm, at: float) -> None:
        """If the alarm is set already, the earlier time counts. A time in the past means the next tick."""
        with self._lock:
            slot = max(math.ceil(at / self.tick_seconds), self._next)
            if slot < self._slot_of.get(alarm, math.inf):
                self._remove(alarm)
                self._slots.setdefault(slot, set()).add(alarm)
                self._slot_of[alarm] = slot

    def cancel(self, alarm: Alarm) -> None:
        with self._lock:
            self._remove(alarm)

    def tick(self) -> None:
        now = time.monotonic()
        with self._lock:
            passed = range(self._next, math.floor(now / self.tick_seconds) + 1)
            self._next = passed.stop
            due = [alarm for slot in passed for alarm in self._slots.pop(slot, ())]
            for alarm in due:
                del self._slot_of[alarm]
        for alarm in due:
            try:
                alarm(now)
            except Exception:
                log.exception("an alarm failed")

    def _remove(self, alarm: Alarm) -> None:
        if (slot := self._slot_of.pop(alarm, None)) is not None:
            self._slots[slot].remove(alarm)
            if not self._slots[slot]:
                del self._slots[slot]
