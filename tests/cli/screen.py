"""`turnwire chat` as its user sees it."""

import os
import pty
import re
import select
import subprocess
from contextlib import contextmanager, suppress

from tests.support.client import wait_for
from tests.support.server import BIN

ERASED = re.compile(r"(\x1bD\x1bM)?\x1b7.*?\x1b8\x1b\[J", re.DOTALL)
STYLE = re.compile(r"\x1b\[\d+m")


class Screen:
    """`turnwire chat` on a pseudo-terminal."""

    def __init__(self, process, terminal):
        self.process, self._terminal = process, terminal
        self.shown, self._seen = b"", 0

    @property
    def lines(self):
        """What stays on the screen."""
        return STYLE.sub("", ERASED.sub("", self.shown.decode())).splitlines()

    def expect(self, text):
        def arrived():
            with suppress(OSError):
                while select.select([self._terminal], [], [], 0)[0]:
                    self.shown += os.read(self._terminal, 65536)
            return text.encode() in self.shown[self._seen :]

        wait_for(arrived, 60, f"{text!r} on the screen")
        self._seen = self.shown.index(text.encode(), self._seen) + len(text)

    def type(self, text):
        os.write(self._terminal, text.encode())


@contextmanager
def on_a_terminal(server, *arguments):
    ours, theirs = pty.openpty()
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], theirs)
    with subprocess.Popen([BIN / "turnwire", "chat", *arguments], env=server.env, **pipes) as process:
        os.close(theirs)
        screen = Screen(process, ours)
        try:
            yield screen
        finally:
            process.kill()
            os.close(ours)
            print(screen.shown.decode())
