"""An agent's process: JSON objects in and out, one to a line.

All three pipes are served by one poll loop in the caller's own thread or greenlet, so a large
prompt cannot deadlock with the agent's output, and a process kept warm needs no thread.
"""

import ctypes
import os
import re
import secrets
import select
import signal
import subprocess
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import orjson
import psutil

from ..contract import AgentError
from ..events import Output
from ..reading.json_values import Json, parse
from ..turn import Turn
from .tree import end_tree, freeze_unless_using

#: This variable distinguishes one agent process's tools from those of the worker's other agents.
TREE_VARIABLE = "TURNWIRE_PROCESS_TAG"

READ_BYTES = 2**16
IDLE_READS = 16  # a process that never falls silent is not idle
STDERR_TAIL_BYTES = 2000
PR_SET_CHILD_SUBREAPER = 36

_TERMINAL_ESCAPE = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")


class Exited(AgentError):
    """The process ended, or closed its output, while more was expected of it."""


class SideChannel(Protocol):
    """Another way for the process to reach us, which the same loop serves. No method may block."""

    def watched(self) -> Mapping[int, int]:
        """The `poll` events to wake for, by file descriptor."""

    def exchange(self) -> None:
        """Read and write whatever is ready."""

    def notice(self) -> Json | None:
        """The message for `receive` to return, for as long as the channel needs the driver."""


class AgentProcess:
    def __init__(
        self, name: str, command: Sequence[str], *, cwd: Path, env: Mapping[str, str], max_line_bytes: int
    ) -> None:
        self.name = name
        self.side_channel: SideChannel | None = None
        #: Reads a line of the output. None leaves the line out.
        self.parse: Callable[[bytes], Json | None] = parse
        #: Given the start of a line that is too long, a line to read in its place. None fails the turn.
        self.replace_long_line: Callable[[bytearray], bytes | None] = lambda start: None
        self._max_line_bytes = max_line_bytes
        self._tag = secrets.token_hex(8)
        self._unsent = bytearray()
        self._partial_line = bytearray()
        self._is_line_replaced = False
        self._lines: deque[bytes] = deque()
        self._stderr_tail = b""

        stdin, self._stdin = os.pipe()
        self._stdout, stdout = os.pipe()
        self._stderr, stderr = os.pipe()
        self._open = {self._stdin, self._stdout, self._stderr}
        try:
            self._popen = self._start(
                command,
                stdin=stdin,
                stdout=stdout,
                stderr=stderr,
                cwd=cwd,
                env={**env, TREE_VARIABLE: self._tag},
                start_new_session=True,  # Ctrl-C at the server's terminal is for the server to handle
                preexec_fn=_adopt_orphans(),
            )
        except BaseException:
            self._close_pipes(*self._open)
            raise
        finally:
            for pipe in (stdin, stdout, stderr):
                os.close(pipe)
        for pipe in self._open:
            os.set_blocking(pipe, False)
        self.pid = self._popen.pid
        self._roots = []
        with suppress(psutil.NoSuchProcess):
            self._roots.append(psutil.Process(self.pid))

    @property
    def alive(self) -> bool:
        return self._stdout in self._open and self._popen.poll() is None

    def send(self, message: Json) -> None:
        """Never blocks: what the pipe will not take now is written during `receive`."""
        self._unsent += orjson.dumps(message, option=orjson.OPT_APPEND_NEWLINE)
        self._write()

    def receive(self, seconds: float) -> Json | None:
        """The next message. None, after at most `seconds`, if there is none yet."""
        if not self._lines:
            # Check this before reading, so that the agent's last output is not missed. EOF alone is not
            # enough, because a tool may hold the pipe open after the agent has died.
            was_alive = self.alive
            if not self._exchange(seconds if was_alive and not self._notice() else 0):
                if not was_alive:
                    raise self._exited()
                # A notice comes after all that the process wrote before it used the side channel.
                return self._notice()
        while self._lines:
            if (message := self.parse(self._lines.popleft())) is not None:
                return message
        return None

    def during(self, turn: Turn, events: Iterator[Output]) -> Iterator[Output]:
        """A turn's events pass through here, for a process that works differently between turns."""
        return events

    def catch_up(self) -> bool:
        """Discard what the process has written between turns. False if the process cannot be reused."""
        with suppress(AgentError):
            for _ in range(IDLE_READS):
                self._lines.clear()
                if not self._exchange(0):
                    return self.alive
        return False

    def freeze_unless_using(self, pattern: str) -> bool:
        """Suspend the process for good, unless it or a descendant has a file open that matches `pattern`."""
        return freeze_unless_using(pattern, self._roots)

    def close(self) -> None:
        """End the process and everything that it started."""
        if self._roots or self._open:
            end_tree(lambda environment: environment.get(TREE_VARIABLE) == self._tag, self._roots)
            self._roots = []
            self._close_pipes(*self._open)
            self._exit_status()

    def _start(self, command: Sequence[str], **options: Any) -> "subprocess.Popen[bytes]":
        return subprocess.Popen(command, **options)

    def _notice(self) -> Json | None:
        return self.side_channel.notice() if self.side_channel else None

    def _exchange(self, seconds: float) -> bool:
        """Wait for any of the pipes, then try them all. True if there was output."""
        poll = select.poll()
        for pipe in self._open - {self._stdin}:
            poll.register(pipe, select.POLLIN)
        if self._unsent and self._stdin in self._open:
            poll.register(self._stdin, select.POLLOUT)
        if self.side_channel:
            for descriptor, events in self.side_channel.watched().items():
                poll.register(descriptor, events)
        if seconds:
            poll.poll(seconds * 1000)
        if self.side_channel:
            self.side_channel.exchange()
        self._write()
        self._read_stderr()
        return self._read_stdout()

    def _write(self) -> None:
        if self._unsent and self._stdin in self._open:
            try:
                del self._unsent[: os.write(self._stdin, self._unsent)]
            except BlockingIOError:
                pass
            except BrokenPipeError:  # `receive` reports why, from the process's output or its exit
                self._close_pipes(self._stdin)

    def _read(self, pipe: int) -> bytes:
        if pipe not in self._open:
            return b""
        try:
            data = os.read(pipe, READ_BYTES)
        except BlockingIOError:
            return b""
        if not data:
            self._close_pipes(pipe)
        return data

    def _read_stderr(self) -> None:
        self._stderr_tail = (self._stderr_tail + self._read(self._stderr))[-STDERR_TAIL_BYTES:]

    def _read_stdout(self) -> bool:
        data = self._read(self._stdout)
        first, *others = data.split(b"\n")
        if not self._is_line_replaced:
            self._partial_line += first
        if len(self._partial_line) > self._max_line_bytes and (
            line := self.replace_long_line(self._partial_line)
        ):
            self._partial_line, self._is_line_replaced = bytearray(line), True
        if max(map(len, [self._partial_line, *others])) > self._max_line_bytes:
            raise AgentError(
                f"{self.name} wrote a line of more than {self._max_line_bytes:,} bytes (max_line_bytes)."
            )
        if others:
            self._lines += [bytes(self._partial_line), *others[:-1]]
            self._partial_line, self._is_line_replaced = bytearray(others[-1]), False
        elif self._partial_line and self._stdout not in self._open:
            self._lines.append(bytes(self._partial_line))
            self._partial_line.clear()
        return bool(data or self._lines)

    def _exit_status(self) -> int | None:
        deadline = time.monotonic() + 0.5
        while self._popen.poll() is None and time.monotonic() < deadline:
            time.sleep(0.01)
        return self._popen.returncode

    def _exited(self) -> Exited:
        match self._exit_status():
            case None:
                how = "closed its output"
            case status if status < 0:
                how = f"was ended by signal {-status} ({signal.strsignal(-status)})"
            case status:
                how = f"exited with status {status}"
        tail = self._complaint()
        return Exited(f"{self.name} {how} before it had finished" + (f": {tail}" if tail else "."))

    def _complaint(self) -> str:
        self._read_stderr()
        return _TERMINAL_ESCAPE.sub("", self._stderr_tail.decode(errors="replace")).strip()

    def _close_pipes(self, *pipes: int) -> None:
        for pipe in pipes:
            with suppress(KeyError):  # a shutdown and the turn may both close the process at once
                self._open.remove(pipe)
                os.close(pipe)


def _adopt_orphans() -> Callable[[], object] | None:
    """A call that makes a process inherit its orphaned descendants, even after exec.

    A daemon that has cleared its environment is then still found in the agent's tree. The call
    runs between fork and exec, so it is a bare C function that takes no lock.
    """
    if sys.platform != "linux":
        return None
    return partial(ctypes.CDLL(None).prctl, PR_SET_CHILD_SUBREAPER, ctypes.c_ulong(1), 0, 0, 0)
