"""Reads from a thread's rollout, Codex's own log of it, what no notification tells."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ...concurrency import breathe
from ..reading.json_values import Json, parse, table

#: A line names its type, and its payload's, within this many bytes.
HEAD_BYTES = 200


class Rollout:
    def __init__(self, path: Path, *, from_end: bool = False) -> None:
        self._path, self._offset = path, 0
        with suppress(OSError):  # a new thread has no file yet
            self._offset = path.stat().st_size if from_end else 0

    def new_calls(self) -> Iterator[Json]:
        """The model's tool calls and their outputs, since this was last asked."""
        return (table(line, "payload") for line in self._new_lines(b'_call"', b'_output"'))

    def last_compaction(self) -> object:
        """The token counts of the call that last compacted the thread, if they are recorded."""
        newest = counts = None
        for line in self._new_lines(b'"token_usage_record"', b'"compacted"'):
            if line.get("type") == "compacted":
                counts, newest = newest, None
            else:
                newest = table(line, "payload").get("usage")
        return counts

    def _new_lines(self, *marks: bytes) -> Iterator[Json]:
        with suppress(OSError), self._path.open("rb") as file:
            file.seek(self._offset)
            while (line := file.readline()).endswith(b"\n"):
                self._offset += len(line)
                if any(mark in line[:HEAD_BYTES] for mark in marks) and (parsed := parse(line)):
                    yield parsed
                breathe()
