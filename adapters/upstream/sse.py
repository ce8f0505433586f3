"""An incremental parser of Server-Sent Events, by the WHATWG rules: bytes in, frames out, no I/O."""

import re
from codecs import BOM_UTF8
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

#: What nearly every read from a model holds: one whole frame of one line.
_LONE_FRAME = re.compile(rb"data: (.*)\n\n")
_CR = ord("\r")


class FrameTooLarge(ValueError):
    """A line, or the data of one frame, exceeded the parser's limit. The stream cannot be read further."""


@dataclass(slots=True)
class Frame:
    data: str
    event: str = "message"
    #: The stream's latest id, which an earlier frame may have set.
    id: str = ""


class Parser:
    """Reads one stream. A frame that the stream's end cuts short is never given out."""

    def __init__(self, max_bytes: int = 32 * 2**20) -> None:
        #: Whether all that was fed has been given out, so that the next byte begins a frame.
        self.is_between_frames = False
        self._max_bytes = max_bytes
        self._unended = bytearray()
        self._after_cr = False
        self._at_start = True
        self._data: bytes | bytearray | None = None
        self._event = ""
        self._id = ""

    def feed(self, received: bytes) -> Iterable[Frame]:
        """The frames that `received` completes. Take them all before feeding more."""
        lone = self.is_between_frames and _LONE_FRAME.fullmatch(received)
        if lone and _CR not in received and len(received) <= self._max_bytes:
            return (Frame(lone[1].decode("utf-8", "replace"), "message", self._id),)
        return self._walk(received)

    def _walk(self, received: bytes) -> Iterator[Frame]:
        for line in self._split(received):
            if len(line) > self._max_bytes:
                raise self._too_large()
            if not line:
                if self._data is not None:
                    yield Frame(self._data.decode("utf-8", "replace"), self._event or "message", self._id)
                self._data, self._event = None, ""
            elif self._data is None and line[:6] == b"data: ":  # nearly every line
                self._data = line[6:]
            else:
                self._read_field(line)
        if len(self._unended) > self._max_bytes:
            raise self._too_large()
        midway = self._at_start or self._after_cr or self._unended or self._event or self._data is not None
        self.is_between_frames = not midway

    def _split(self, received: bytes) -> list[bytes]:
        if not received:
            return []
        lines = received.splitlines()  # on bytes, this knows only CR, LF and CRLF
        rest = b"" if received[-1] in b"\r\n" else lines.pop()
        if self._after_cr and received.startswith(b"\n"):
            del lines[0]
        self._after_cr = received[-1:] == b"\r"
        if self._unended and lines:
            lines[0] = b"".join((self._unended, lines[0]))
            self._unended.clear()
        if self._at_start and lines:
            lines[0] = lines[0].removeprefix(BOM_UTF8)
            self._at_start = False
        if rest:
            self._unended += rest
        return lines

    def _read_field(self, line: bytes) -> None:
        name, _, value = line.partition(b":")
        value = value.removeprefix(b" ")
        if name == b"data":
            self._add_data(value)
        elif name == b"error":  # not in the standard, but older versions of llama.cpp send it
            self._event = "error"
            self._add_data(value)
        elif name == b"event":
            self._event = value.decode("utf-8", "replace")
        elif name == b"id" and b"\0" not in value:
            self._id = value.decode("utf-8", "replace")

    def _add_data(self, value: bytes) -> None:
        if self._data is None:
            self._data = value
            return
        if not isinstance(self._data, bytearray):
            self._data = bytearray(self._data)
        self._data += b"\n" + value
        if len(self._data) > self._max_bytes:
            raise self._too_large()

    def _too_large(self) -> FrameTooLarge:
        return FrameTooLarge(f"a line or frame of more than {self._max_bytes:,} bytes")
