"""The client's socket, if the WSGI server exposes it. WSGI has no timeouts and reports no disconnects."""

import _socket
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from flask import request

#: The limits on reading and discarding the rest of a refused request's body.
DISCARD_BYTES = 32 * 2**20
DISCARD_SECONDS = 3


class Connection:
    """The client's connection. It outlives the request context, as a streamed response does."""

    def __init__(self, timeout: float) -> None:
        environ = request.environ
        self._socket: socket.socket | None = environ.get("gunicorn.socket") or environ.get("werkzeug.socket")
        self._timeout = timeout
        self._body = environ["wsgi.input"] if environ.get("wsgi.input_terminated") else None

    @contextmanager
    def impatient(self, seconds: float | None = None) -> Iterator[None]:
        """Inside this block, a read or write that the client stalls raises `TimeoutError`."""
        if self._socket is None:
            yield
            return
        before = self._socket.gettimeout()
        self._socket.settimeout(seconds or self._timeout)
        try:
            yield
        finally:
            if self._socket.fileno() >= 0:
                self._socket.settimeout(before)

    def discard_body(self) -> None:
        """Read and drop the rest of the request's body.

        Closing with unread bytes resets the connection, and nginx then sends a 502 in place of our response.
        """
        if self._body is None:
            return
        left, deadline = DISCARD_BYTES, time.monotonic() + DISCARD_SECONDS
        with suppress(OSError), self.impatient(DISCARD_SECONDS):
            while left > 0 and time.monotonic() < deadline and (piece := self._body.read(65536)):
                left -= len(piece)

    def hung_up(self) -> bool:
        if self._socket is None:
            return False
        try:
            # Use the bare C socket, because gevent's socket would wait for data and a TLS socket cannot peek.
            bare = _socket.socket(fileno=self._socket.fileno())
            try:
                return not bare.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT)
            finally:
                bare.detach()
        except BlockingIOError:
            return False
        except (OSError, ValueError):
            return True
