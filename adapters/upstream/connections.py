"""The HTTP server behind an agent: requests that a cancel stops, on connections kept between turns."""

import json
import re
import socket
import time
import weakref
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import Annotated, Any
from urllib.parse import urlsplit

import orjson
from pydantic import AfterValidator, AnyHttpUrl

from ..interruptible import interruptibly
from ..turn import Cancel
from .dialer import Dialer
from .response import NoResponse, Response, UpstreamError

MAX_IDLE_CONNECTIONS = 256
# Routers drop an idle connection without telling either end.
MAX_IDLE_SECONDS = 60.0
PROBE_SECONDS = 5.0
# A server that closes a kept connection within this time had closed it before the request arrived.
AT_ONCE_SECONDS = 0.5

_HEADER_VALUE = re.compile(r"[ -~]*")


def _without_login(url: AnyHttpUrl) -> AnyHttpUrl:
    if url.username or url.password:
        raise ValueError("expected a URL without a user name or password")
    return url


ServerUrl = Annotated[AnyHttpUrl, AfterValidator(_without_login)]


class Upstream:
    """An HTTP client that follows no redirects and adds no credentials. Paths are relative to `root`."""

    def __init__(self, url: AnyHttpUrl, endpoint: str) -> None:
        """`url` may end in all or the start of `endpoint`, since people give a server's address both ways."""
        parts = urlsplit(str(url))
        self._prefix = _without_ending(parts.path.rstrip("/"), endpoint)
        self._query = parts.query
        self._host = parts.netloc
        self.root = f"{parts.scheme}://{parts.netloc}{self._prefix}"
        self._dialer = Dialer(self.root)
        self._idle: deque[tuple[socket.socket, float]] = deque()
        weakref.finalize(self, _close_all, self._idle)

    @contextmanager
    def request(
        self, path: str, headers: Mapping[str, str], cancel: Cancel, body: Any = None
    ) -> Iterator[Response]:
        """POST `body`, which is JSON or its bytes, or GET without one. A cancel raises `Cancelled`."""
        request = self._encode(path, headers, body)
        while True:
            kept = self._take_idle()
            connection = kept or interruptibly(self._dialer.dial, cancel, lambda late: late.close())
            response, reusable = Response(connection, cancel), False
            try:
                with cancel.calling(partial(shut_down, connection)):
                    _send(connection, request)
                    sent = time.monotonic()
                    try:
                        response.read_head()
                    except NoResponse:
                        if not kept or time.monotonic() - sent > AT_ONCE_SECONDS:
                            raise
                    if kept and response.status in (0, 408):
                        # The server closed this connection while it was idle, and the others are even older.
                        _close_all(self._idle)
                        continue
                    del request, body  # they may be large, and the answer may take minutes
                    yield response
                    reusable = response.finish()
                    return
            finally:
                response.close()
                if reusable and not cancel.requested and len(self._idle) < MAX_IDLE_CONNECTIONS:
                    self._idle.append((connection, time.monotonic()))
                else:
                    connection.close()

    def probe(self, path: str, headers: Mapping[str, str], body: Any = None) -> tuple[int, bytes]:
        """Return a status and body within seconds. No connection is kept, so a later fork is safe."""
        request = self._encode(path, headers, body)
        with self._dialer.dial() as connection:
            connection.settimeout(PROBE_SECONDS)
            response = Response(connection, Cancel())
            _send(connection, request)
            response.read_head()
            return response.status, response.read()

    def _take_idle(self) -> socket.socket | None:
        try:
            connection, since = self._idle.pop()
        except IndexError:
            return None
        if time.monotonic() - since < MAX_IDLE_SECONDS and _is_quiet(connection):
            return connection
        connection.close()
        _close_all(self._idle)
        return None

    def _encode(self, path: str, headers: Mapping[str, str], body: Any) -> bytes:
        target = self._prefix + path
        if self._query:
            target += ("&" if "?" in path else "?") + self._query
        lines = [
            f"{'GET' if body is None else 'POST'} {target} HTTP/1.1",
            f"Host: {self._host}",
            "Accept-Encoding: identity",
        ]
        if "user-agent" not in headers:
            lines.append("User-Agent: turnwire")
        for name, value in headers.items():
            if not _HEADER_VALUE.fullmatch(value):
                raise UpstreamError(f"cannot be sent the {name} header, which must be one line of ASCII")
            lines.append(f"{name}: {value}")
        content: bytes | bytearray = b""
        if body is not None:
            content = body if isinstance(body, bytes | bytearray) else _to_json(body)
            lines += ["Content-Type: application/json", f"Content-Length: {len(content)}"]
        return "\r\n".join([*lines, "\r\n"]).encode() + content


def _without_ending(path: str, endpoint: str) -> str:
    """Remove from the end of `path` the longest leading part of `endpoint` that it ends in."""
    while not path.endswith(endpoint):
        endpoint = endpoint.rpartition("/")[0]
    return path.removesuffix(endpoint)


def _to_json(body: Any) -> bytes:
    try:
        return orjson.dumps(body)
    except TypeError:  # a lone surrogate, or an integer past 64 bits
        return json.dumps(body).encode()


def _send(connection: socket.socket, request: bytes) -> None:
    # A server may refuse a request, and say why, before it has read all of it.
    with suppress(OSError):
        connection.sendall(request)


def _is_quiet(connection: socket.socket) -> bool:
    """Whether the server has neither closed an idle connection nor sent a goodbye on it."""
    connection.settimeout(0)
    try:
        socket.socket.recv(connection, 1, socket.MSG_PEEK)  # the TLS layer cannot peek
    except OSError as error:
        return isinstance(error, BlockingIOError)
    finally:
        connection.settimeout(None)
    return False


def shut_down(connection: socket.socket) -> None:
    """Wake whoever is reading or writing. Closing the socket would not."""
    with suppress(OSError):
        # Bypass the TLS layer, whose state the reader is still using.
        socket.socket.shutdown(connection, socket.SHUT_RDWR)


def _close_all(idle: deque[tuple[socket.socket, float]]) -> None:
    with suppress(IndexError):
        while True:
            idle.pop()[0].close()
