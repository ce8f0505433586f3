"""The client's socket, if the WSGI server exposes it. WSGI has no timeouts and reports no disconnects."""

import _socket
import socket
import threading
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
        has_body = environ.get("CONTENT_LENGTH") or environ.get("HTTP_TRANSFER_ENCODING")
        self._body = environ["wsgi.input"] if has_body and environ.get("wsgi.input_terminated") else None

    @contextmanager
    def impatient(self) -> Iterator[None]:
        """Inside this block, a write that the client stalls raises `TimeoutError`."""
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

    def discard_body(self) -> None:
        """Read and drop the rest of the request's body.

        Closing with unread bytes resets the connection, and nginx then sends a 502 in place of our response.
        """
        if self._body is None:
            return
        alarm = threading.Timer(DISCARD_SECONDS, self.stop_reading)
        alarm.start()
        left = DISCARD_BYTES
        try:
            with suppress(OSError):
                while left > 0 and alarm.is_alive() and (piece := self._body.read(65536)):
                    left -= len(piece)
        finally:
            alarm.cancel()

    def stop_reading(self) -> None:
        """End a read that is under way, from any thread. A response can still be sent."""
        self._shut_down(socket.SHUT_RD)

    def drop(self) -> None:
        """End the connection, from any thread."""
        self._shut_down(socket.SHUT_RDWR)

    def hung_up(self) -> bool:
        if self._socket is None:
            return False
        try:
            with _bare(self._socket) as bare:
                return not bare.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT)
        except BlockingIOError:
            return False
        except (OSError, ValueError):
            return True

    def _shut_down(self, how: int) -> None:
        if self._socket is not None:
            with suppress(OSError, ValueError), _bare(self._socket) as bare:
                bare.shutdown(how)


@contextmanager
def _bare(wrapped: socket.socket) -> Iterator[_socket.socket]:
    """gevent's socket would wait for data, or raise in its reader. A TLS socket cannot peek."""
    bare = _socket.socket(fileno=wrapped.fileno())
    try:
        yield bare
    finally:
        bare.detach()
