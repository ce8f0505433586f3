"""`turnwire chat` as its user sees it."""

import os
import pty
import re
import select
from contextlib import contextmanager, suppress

import psutil

from tests.support.client import wait_for
from tests.support.forkserver import Forked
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
            while select.select([self._terminal], [], [], 0)[0]:
                self.shown += os.read(self._terminal, 65536)
            return text.encode() in self.shown[self._seen :]

        wait_for(arrived, 60, f"{text!r} on the screen")
        self._seen = self.shown.index(text.encode(), self._seen) + len(text)

    def type(self, text):
        os.write(self._terminal, text.encode())

    def exit_status(self):
        wait_for(lambda: self.process.poll() is not None, what="the command to exit")
        return self.process.returncode


@contextmanager
def on_a_terminal(server, *arguments):
    ours, theirs = pty.openpty()
    command, files = [BIN / "turnwire", "chat", *arguments], [os.ttyname(theirs)] * 3
    screen = Screen(Forked(command, env=server.env, cwd=server.folder, files=files), ours)
    try:
        yield screen
    finally:
        with suppress(psutil.NoSuchProcess):
            screen.process.kill()
        screen.exit_status()
        os.close(ours)
        os.close(theirs)
        print(screen.shown.decode())
