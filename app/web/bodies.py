"""Reads a request's body within its user's share of memory, and gives up on one that only trickles."""

import io
import time
from collections.abc import Callable
from typing import IO, Any

from ..engine.crowd import SMALL_BYTES, Intake
from ..engine.errors import Invalid
from ..engine.worker import Worker
from .connection import Connection

#: Lets Flask read a body of up to so many bytes.
Receive = Callable[[int], None]

#: Each piece has `write_timeout_seconds` to arrive. By default that takes 273 bytes a second.
PIECE_BYTES = 8 * 1024


class PacedBody(io.RawIOBase):
    """A socket's timeout starts again with every byte, so an alarm ends a read that takes too long."""

    def __init__(
        self, source: IO[bytes], largest: int, intake: Intake | None, connection: Connection, worker: Worker
    ) -> None:
        self._source = source
        self._largest = largest
        self._intake = intake
        self._connection = connection
        self._wheel = worker.wheel
        self._seconds = worker.settings.write_timeout_seconds
        self._received = 0
        self._is_late = False

    def readinto(self, buffer: Any) -> int:
        if self._received > SMALL_BYTES and self._intake and not self._intake.size:
            self._intake.reserve(self._largest)
        self._wheel.set(self._cut_off, time.monotonic() + self._seconds)
        try:
            piece = self._source.read(min(len(buffer), PIECE_BYTES))
        finally:
            self._wheel.cancel(self._cut_off)
            if self._is_late:  # in place of whatever the WSGI server makes of the sudden end
                rate = f"less than {PIECE_BYTES} bytes in {self._seconds:g} seconds"
                raise Invalid(f"The body came too slowly: {rate} (write_timeout_seconds)")
        self._received += len(piece)
        buffer[: len(piece)] = piece
        return len(piece)

    def _cut_off(self, now: float) -> None:
        self._is_late = True
        self._connection.stop_reading()
