"""Runs `markdown.py` in a process of its own.

Some of Pygments' patterns take minutes on a few kilobytes, and a regular expression holds the
interpreter's lock. On a thread, one code block would freeze every stream of the worker.
"""

import json
import os
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import cast
from weakref import WeakValueDictionary

PROGRAM = Path(__file__).with_name("markdown.py")


class Renderer:
    """Create this after the worker's fork. Its process starts on demand, and ends when the worker does."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        #: A user holds one place in the line at a time, so that one user's flood does not starve the others.
        self._places: WeakValueDictionary[str, threading.Semaphore] = WeakValueDictionary()
        self._process: subprocess.Popen[bytes] | None = None

    def render(self, texts: list[str], user: str = "") -> list[dict[str, str]]:
        """A `markdown.Rendered` for each text. Raises `OSError` if the process cannot start, or dies."""
        with self._places.setdefault(user, threading.Semaphore()), self._lock:
            process = self._process = self._process or _start()
            assert process.stdin and process.stdout
            try:
                process.stdin.write(json.dumps(texts).encode() + b"\n")
                process.stdin.flush()
                if not (line := process.stdout.readline()).endswith(b"\n"):
                    raise OSError("its process ended")
            except BaseException:  # end the process, or the next request would read the reply to this one
                self.close()
                raise
        return cast(list[dict[str, str]], json.loads(line))

    def close(self) -> None:
        process, self._process = self._process, None
        if process:
            with suppress(BrokenPipeError), process:
                process.kill()


def _start() -> "subprocess.Popen[bytes]":
    return subprocess.Popen(
        [sys.executable, "-P", PROGRAM],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        | {name: os.environ[name] for name in ("LD_LIBRARY_PATH", "PYTHONHOME") if name in os.environ},
        start_new_session=True,  # Ctrl-C in the terminal is for the server
    )
