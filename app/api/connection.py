"""The client's socket, where the WSGI server shows it. WSGI has no timeouts and no word of a hang-up."""

import _socket
import socket
from collections.abc import Iterator
from contextlib import contextmanager

from flask import request


class Connection:
    """It outlives the request's context, as a streamed response does."""

    def __init__(self, timeout: float) -> None:
        environ = request.environ
        self._socket: socket.socket | None = environ.get("gunicorn.socket") or environ.get("werkzeug.socket")
        self._timeout = timeout

    @contextmanager
    def impatient(self) -> Iterator[None]:
        """Inside this block, a read or write that the client stalls raises `TimeoutError`."""
        if self._socket is None:
            yield
            return
        before = self._socket.gettimeout()
        self._socket.settimeout(self._timeout)
        try:
            yield
        finally:
            if self._socket.fileno() >= 0:
                self._socket.settimeout(before)

    def hung_up(self) -> bool:
        if self._socket is None:
            return False
        try:
            # The bare C socket, because gevent's would wait for data and a TLS one cannot peek.
            bare = _socket.socket(fileno=self._socket.fileno())
            try:
                return not bare.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT)
            finally:
                bare.detach()
        except BlockingIOError:
            return False
        except (OSError, ValueError):
            return True
