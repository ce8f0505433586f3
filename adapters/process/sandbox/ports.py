"""Serves a port of a sandbox from outside. A connection carries one HTTP request, from any of its tools."""

import socket
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from http import HTTPStatus

import httptools
import orjson

from ....concurrency import breathe, spawn
from ...interruptible import Cancelled
from ...turn import Cancel
from ...upstream.connections import shut_down
from .allowance import Allowance

#: Each sandbox has a network of its own, so all use the same numbers.
RELAY_PORT = 61001
PROXY_PORT = 61002

MAX_HEADERS = 100
MAX_HEAD_BYTES = 64 * 2**10
READ_BYTES = 256 * 2**10
PHRASES = {int(status): status.phrase for status in HTTPStatus}


class Rejected(Exception):
    """The request gets this status, and the message in a body that model clients and people can read."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class Request:
    """A request whose head has been read. llhttp calls the `on_` methods."""

    def __init__(self, client: socket.socket) -> None:
        self.client = client
        self.target = ""
        self.headers: dict[str, str] = {}
        self._body = bytearray()
        self.on_body = self._body.extend
        self._complete = False
        self._header_count = 0
        received, searched = bytearray(), 0
        while (end := received.find(b"\r\n\r\n", searched)) < 0:
            if len(received) > MAX_HEAD_BYTES:
                raise Rejected(431, "The request's headers are too long.")
            searched = max(0, len(received) - 3)
            received += self._receive(MAX_HEAD_BYTES)
        #: What has arrived after the head.
        self.early = bytes(received[end + 4 :])
        self._parser = httptools.HttpRequestParser(self)
        self._feed(bytes(received[: end + 4]))
        self.method = self._parser.get_method().decode()

    def on_url(self, url: bytes) -> None:
        self.target += url.decode("latin-1")

    def on_header(self, name: bytes, value: bytes) -> None:
        self._header_count += 1  # more may follow a chunked body
        if self._header_count <= MAX_HEADERS:
            self.headers[name.decode("latin-1").lower()] = value.decode("latin-1")

    def on_message_complete(self) -> None:
        self._complete = True

    @property
    def length(self) -> int | None:
        """The size of the body, if the head gives it."""
        return None if "transfer-encoding" in self.headers else int(self.headers.get("content-length", 0))

    def body(self, limit: int) -> bytearray | None:
        """None if it takes more than `limit` bytes to send."""
        self._feed(self.early)
        size = len(self.early)
        while not self._complete and size <= limit:
            if size > READ_BYTES:
                breathe()
            self._feed(received := self._receive(READ_BYTES))
            size += len(received)
        return self._body if size <= limit else None

    def close(self) -> None:
        del self._parser  # a reference cycle would keep the request until the garbage collector runs
        self._body.clear()

    def _receive(self, most: int) -> bytes:
        if not (received := self.client.recv(most)):
            raise ConnectionResetError
        return received

    def _feed(self, received: bytes) -> None:
        try:
            self._parser.feed_data(received)
        except httptools.HttpParserUpgrade:  # a CONNECT, whose tunnel is not HTTP
            pass
        except httptools.HttpParserError as error:
            raise Rejected(400, f"The request is not HTTP ({error}).") from error
        if self._header_count > MAX_HEADERS:
            raise Rejected(431, f"The request has more than {MAX_HEADERS} headers.")


def serve(
    listener: socket.socket, answer: Callable[[Request], None], room: Allowance, closed: Cancel
) -> None:
    """Answer requests until the sandbox is `closed`. A connection that has no `room` waits for some."""

    def converse(client: socket.socket, held: ExitStack) -> None:
        with held, closed.calling(partial(shut_down, client)), suppress(OSError, Cancelled):
            _exchange(client, answer)

    with listener, closed.calling(partial(shut_down, listener)), suppress(Cancelled):
        while not closed.requested:
            try:
                with ExitStack() as held:
                    client = held.enter_context(listener.accept()[0])
                    held.enter_context(room.holding(1, closed))
                    spawn(partial(converse, client, held.pop_all()))
            except OSError:  # the listener was shut down, or the server is out of descriptors for now
                closed.wait(0.1)


def _exchange(client: socket.socket, answer: Callable[[Request], None]) -> None:
    client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    try:
        request = Request(client)
        try:
            answer(request)
        finally:
            request.close()
    except Rejected as refusal:
        refusal.__traceback__ = refusal.__context__ = None  # their frames may hold the parsed body
        error = {"type": "error", "error": {"type": "sandbox_error", "message": str(refusal)}}
        send_whole(client, refusal.status, {"content-type": "application/json"}, orjson.dumps(error))
        # Closing with a body unread would reset the connection, and the client would not see the answer.
        client.shutdown(socket.SHUT_WR)
        for _ in pieces_from(client):
            pass


@contextmanager
def reading(client: socket.socket, read: Callable[[], None]) -> Iterator[None]:
    """Run `read` beside the block. It is ended with the block, so that the socket can be closed safely."""
    ended = threading.Event()

    def work() -> None:
        try:
            read()
        finally:
            ended.set()

    spawn(work)
    try:
        yield
    finally:
        with suppress(OSError):
            client.shutdown(socket.SHUT_RD)
        ended.wait()


def pieces_from(connection: socket.socket) -> Iterator[bytes]:
    while piece := connection.recv(READ_BYTES):
        yield piece
        breathe()  # a peer that is always ready must not keep the worker to itself


def head(status: int, headers: Mapping[str, str]) -> bytes:
    lines = [
        f"HTTP/1.1 {status} {PHRASES.get(status, 'Error')}",
        *(f"{name}: {value}" for name, value in headers.items()),
    ]
    return "\r\n".join([*lines, "connection: close", "\r\n"]).encode("latin-1")


def send_whole(client: socket.socket, status: int, headers: Mapping[str, str], body: bytes) -> None:
    client.sendall(head(status, {**headers, "content-length": str(len(body))}) + body)
