"""The program that an agent starts as its `turnwire` MCP server. It copies lines to and from a Unix socket.

    python bridge.py SOCKET SECONDS

Agents give up on a silent call, opencode after 60 seconds, and the server is silent while it waits for an
approval or a function. So the bridge reports progress on each open call every SECONDS.

Any Python 3 may run this, so it uses only the standard library.
"""

from __future__ import annotations

import itertools
import json
import os
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress


class Bridge:
    def __init__(self, path: str, seconds: float) -> None:
        self._seconds = seconds
        self._server = socket.socket(socket.AF_UNIX)
        self._server.connect(path)
        #: The progress token of each open request, by the request's id.
        self._open: dict[object, object] = {}
        self._output = threading.Lock()

    def run(self) -> None:
        for work in self._copy_replies, self._report_progress:
            threading.Thread(target=_exit_after, args=[work]).start()
        _exit_after(self._copy_requests)

    def _copy_requests(self) -> None:
        for line in sys.stdin.buffer:
            with suppress(ValueError, LookupError, TypeError):
                message = json.loads(line)
                if message["method"] == "notifications/cancelled":
                    del self._open[message["params"]["requestId"]]
                else:
                    self._open[message["id"]] = message["params"]["_meta"]["progressToken"]
            self._server.sendall(line)

    def _copy_replies(self) -> None:
        for line in self._server.makefile("rb"):
            with self._output:
                self._open.pop(json.loads(line)["id"], None)
                _write(line)

    def _report_progress(self) -> None:
        for progress in itertools.count(1):
            time.sleep(self._seconds)
            with self._output:
                for token in list(self._open.values()):
                    params = {"progressToken": token, "progress": progress}
                    message = {"jsonrpc": "2.0", "method": "notifications/progress", "params": params}
                    _write(json.dumps(message).encode() + b"\n")


def _write(line: bytes) -> None:
    sys.stdout.buffer.write(line)
    sys.stdout.buffer.flush()


def _exit_after(work: Callable[[], None]) -> None:
    try:
        work()
    finally:
        os._exit(0)  # the other threads are blocked in reads


if __name__ == "__main__":
    Bridge(sys.argv[1], float(sys.argv[2])).run()
