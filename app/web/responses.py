"""Puts JSON and Server-Sent Events on the wire."""

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import chain
from typing import Any

import orjson
from flask import Response

from ..engine.errors import RateLimited
from ..engine.journal.batches import Batch
from ..engine.journal.stored_events import Event
from ..engine.journal.viewers import Viewer
from .connection import Connection

#: A protocol's vocabulary: the frames for an event, or None. Equal renderers share their work.
Render = Callable[[Event], bytes | None]
#: Counts so many unread bytes against their user's share, or raises `RateLimited`.
Hold = Callable[[int], None]

COMMENT = b": heartbeat\n\n"
#: The data of the frame that ends a stream in OpenAI's style, and that frame.
DONE_DATA = "[DONE]"
DONE = f"data: {DONE_DATA}\n\n".encode()
STREAM_HEADERS = {"Cache-Control": "no-cache", "X-Accel-Buffering": "no"}
#: The write timeout covers one write, so a slow reader of a large answer gets it in pieces.
WRITE_BYTES = 128 * 1024
#: These characters do not end a line in SSE, but they do for clients built on Python's `splitlines`.
FALSE_LINE_ENDS = {char.encode(): b"\\u%04x" % ord(char) for char in "\x85\u2028\u2029"}


def iso(milliseconds: int) -> str:
    moment = datetime.fromtimestamp(milliseconds / 1000, UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _without_false_line_ends(frames: bytes) -> bytes:
    if not frames.isascii():
        for char, escape in FALSE_LINE_ENDS.items():
            frames = frames.replace(char, escape)
    return frames


def frame(event: bytes | None, data: Any) -> bytes:
    line = _without_false_line_ends(orjson.dumps(data))
    return b"event: %b\ndata: %b\n\n" % (event, line) if event else b"data: %b\n\n" % line


def unnamed_frames(values: Iterable[Any]) -> Iterator[bytes]:
    """A frame for each value, in few chunks. A field that is an iterator is sent while it is read."""
    pieces = (piece for value in values for piece in chain([b"data: "], _encoded(value), [b"\n\n"]))
    return map(_without_false_line_ends, _gathered(pieces))


def numbered(number: int, frames: bytes) -> bytes:
    """Put the id on the last of the frames, so that a client that has the id has received them all."""
    start = frames.rfind(b"\n\n", 0, -2)
    if start < 0:
        return b"id: %d\n%b" % (number, frames)
    return b"%bid: %d\n%b" % (frames[: start + 2], number, frames[start + 2 :])


def relay(
    viewer: Viewer, render: Render, *, ids: bool = False, heartbeat: bytes = COMMENT
) -> Iterator[bytes]:
    """Yield a viewer's events as frames, in one chunk for all that are ready.

    With `ids`, `render` must return at most one frame for each event.
    """
    key = frozenset((render, ids))  # unlike a tuple, a frozenset caches its hash
    for batches in viewer:
        if not batches:
            yield heartbeat
            continue
        chunk = b""
        for batch in batches:
            if (frames := batch.rendered.get(key)) is None:
                frames = batch.rendered[key] = _render(batch, render, ids)
            chunk += frames
        if chunk:
            viewer.note_sent()
            yield chunk


def _render(batch: Batch, render: Render, ids: bool) -> bytes:
    if not (ids and batch.first):
        frames = b"".join(filter(None, map(render, batch.events)))
    elif len(batch.events) == 1:  # a lone token, which is most of what is sent
        frames = b"id: %d\n%b" % (batch.first, one) if (one := render(batch.events[0])) else b""
    else:
        numbers = enumerate(map(render, batch.events), batch.first)
        frames = b"".join([b"id: %d\n%b" % (number, one) for number, one in numbers if one])
    return _without_false_line_ends(frames)


def uncounted(size: int) -> None:
    """The `Hold` of a response that must not be refused."""


@dataclass(slots=True)
class _Holding:
    """A body that gives back what it holds when the server closes it. An unstarted generator could not."""

    chunks: Generator[bytes, None, None]
    held: ExitStack

    def __iter__(self) -> Iterator[bytes]:
        return self.chunks

    def close(self) -> None:
        with self.held:
            self.chunks.close()


def event_stream(
    connection: Connection, chunks: Iterable[bytes], held: ExitStack, hold: Hold = uncounted
) -> Response:
    """`chunks` runs after the request context is gone. The first chunk, even if empty, sends the headers."""
    body = _Holding(written(connection, chunks, hold), held)
    return Response(body, headers=STREAM_HEADERS, mimetype="text/event-stream", direct_passthrough=True)


def json_response(connection: Connection, value: Any, status: int, hold: Hold = uncounted) -> Response:
    """`value`, or one of its fields, may be an iterator, which is sent as a list while it is read."""
    chunks = _gathered(_encoded(value))
    if len(first := next(chunks)) < WRITE_BYTES:
        return Response(first, status, content_type="application/json")
    if _is_lazy(value):  # only a read is, so a refusal loses nothing
        hold(len(first))
        # `chain` would keep a list, and so the first chunk, until its end.
        headers, body = {}, written(connection, chain(iter([first]), chunks), hold)
    else:
        headers, body = {"Content-Length": str(len(first))}, written(connection, [first])
    return Response(body, status, headers, content_type="application/json")


def _is_lazy(value: Any) -> bool:
    return any(
        isinstance(each, Iterator) for each in (value.values() if isinstance(value, dict) else [value])
    )


def _encoded(value: Any) -> Iterator[bytes]:
    if isinstance(value, Iterator):
        yield b"["
        for number, item in enumerate(value):
            yield b"," * (number > 0) + orjson.dumps(item)
        yield b"]"
    elif _is_lazy(value):
        for number, (name, item) in enumerate(value.items()):
            yield (b"," if number else b"{") + orjson.dumps(name) + b":"
            yield from _encoded(item)
        yield b"}"
    else:
        yield orjson.dumps(value)


def _gathered(pieces: Iterator[bytes]) -> Iterator[bytes]:
    chunk = bytearray()
    for piece in pieces:
        chunk += piece
        if len(chunk) >= WRITE_BYTES:
            yield bytes(chunk)
            chunk.clear()
    if chunk:
        yield bytes(chunk)


def written(
    connection: Connection, chunks: Iterable[bytes], hold: Hold = uncounted
) -> Generator[bytes, None, None]:
    """A response's body, which gives up on a client that has stalled or left, or leaves too much unread."""
    try:
        with connection.impatient():
            begun = False
            for chunk in chunks:
                if len(chunk) > WRITE_BYTES:
                    hold(len(chunk))
                    yield from (chunk[at : at + WRITE_BYTES] for at in range(0, len(chunk), WRITE_BYTES))
                    hold(0)
                elif chunk or not begun:
                    yield chunk
                elif connection.hung_up():
                    # An empty heartbeat writes nothing, so no failed write would reveal a disconnect.
                    return
                begun = True
    except RateLimited:
        connection.drop()
    finally:
        hold(0)
        if isinstance(chunks, Generator):
            chunks.close()
