"""An HTTP response, read off its socket as it arrives.

`http.client` reads a chunked body one chunk at a time in Python, and a model sends a chunk for
every token. Here one `recv` takes all that has arrived, and llhttp strips the framing.
"""

import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial

import httptools

from ..interruptible import Cancelled
from ..turn import Cancel

READ_BYTES = 64 * 2**10
MAX_HEAD_BYTES = 256 * 2**10
# How long to wait for the end of a body after its content. Past that, a new connection is cheaper.
LINGER_SECONDS = 0.05


class UpstreamError(Exception):
    """The exchange broke. The message continues a sentence that starts with the server's name."""


class NoResponse(UpstreamError):
    """The connection ended before the first byte of a response."""


class CutShort(UpstreamError):
    """The connection ended in the middle of a response's body."""


class _Message:
    """What llhttp has found so far. It calls the `on_` methods."""

    def __init__(self) -> None:
        self.headers: dict[str, str] = {}
        self.pieces: list[bytes] = []
        self.on_body = self.pieces.append
        self.status = 0
        self.complete = False
        self.keep_alive = False
        self.parser = httptools.HttpResponseParser(self)

    def on_header(self, name: bytes, value: bytes) -> None:
        self.headers[name.decode("latin-1").lower()] = value.decode("latin-1")

    def on_headers_complete(self) -> None:
        status = self.parser.get_status_code()
        if status < 200:  # an interim response
            self.headers.clear()
        else:
            self.status, self.keep_alive = status, self.parser.should_keep_alive()

    def on_message_complete(self) -> None:
        self.complete = self.status != 0


class Response:
    """Iterating gives the body, and raises `CutShort` if it does not reach its end."""

    def __init__(self, connection: socket.socket, cancel: Cancel) -> None:
        self._connection = connection
        self._cancel = cancel
        self._message = _Message()
        self.headers = self._message.headers

    @property
    def status(self) -> int:
        return self._message.status

    @property
    def is_stream(self) -> bool:
        """True for a 200 that is not JSON or HTML. Many servers do not label streams `text/event-stream`."""
        kind = self.headers.get("content-type", "").lower()
        return self.status == 200 and not kind.startswith(("application/json", "text/html"))

    def read_head(self) -> None:
        size = 0
        while not self.status:
            received = self._receive()
            if not received:
                raise (UpstreamError if size else NoResponse)("closed the connection without answering")
            size += received
            if size > MAX_HEAD_BYTES:
                raise UpstreamError("sent headers without end")

    def __iter__(self) -> Iterator[bytes]:
        message, pieces = self._message, self._message.pieces
        with _waiting(self._connection) as wait:
            while True:
                if pieces:
                    body = b"".join(pieces)
                    pieces.clear()
                    yield body
                if message.complete:
                    return
                wait()
                if not self._receive():
                    if "content-length" in self.headers or "transfer-encoding" in self.headers:
                        raise CutShort("closed the connection in the middle of its answer")
                    return

    def read(self, limit: int = 2**20) -> bytes:
        """As much of the body as arrives, up to `limit` bytes."""
        body = bytearray()
        with suppress(UpstreamError):
            for piece in self:
                body += piece
                if len(body) >= limit:
                    break
        return bytes(body[:limit])

    def finish(self) -> bool:
        """Stop reading. True if the connection can carry another request."""
        message = self._message
        if message.keep_alive and not message.complete:
            with suppress(OSError, UpstreamError, Cancelled):
                self._connection.settimeout(LINGER_SECONDS)
                self._receive()
                self._connection.settimeout(None)
        return message.keep_alive and message.complete

    def close(self) -> None:
        # Break the reference cycle, so that neither object waits for the garbage collector.
        del self._message.parser

    def _receive(self) -> int:
        try:
            received = self._connection.recv(READ_BYTES)
        except TimeoutError:
            raise UpstreamError("did not answer in time") from None
        except OSError:
            received = b""
        if self._cancel.requested:
            raise Cancelled
        try:
            self._message.parser.feed_data(received)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
            if not self._message.complete:
                raise UpstreamError(f"sent something that is not HTTP ({error})") from error
            self._message.keep_alive = False  # what follows a whole response spoils only the connection
        return len(received)


@contextmanager
def _waiting(connection: socket.socket) -> Iterator[Callable[[], object]]:
    """Yield a function that waits until the socket is readable.

    gevent's `recv` tries to read before it waits, and between two tokens that attempt always fails.
    """
    green = sys.modules.get("gevent.socket")
    if green and type(connection) is green.socket and connection.gettimeout() is None:
        from gevent import get_hub

        with closing(get_hub().loop.io(connection.fileno(), 1)) as readable:
            yield partial(green.wait, readable)
    else:  # do not wait: TLS may have buffered bytes that the socket no longer has
        yield lambda: None
