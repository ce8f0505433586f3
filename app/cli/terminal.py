"""Shows an agent's output in a terminal, or in a pipe. The answer alone goes to stdout."""

import os
import re
import select
import shutil
import sys
import termios
from typing import Any

import click

#: Control characters other than newline and tab, and the marks that reverse the direction of text.
UNSAFE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
#: What Python takes for printable, though it has no shape: fillers, variation selectors and a blank.
BLANK = re.compile(
    "[\u034f\u115f\u1160\u17b4\u17b5\u180b-\u180f\u2800\u3164\ufe00-\ufe0f\uffa0\U000e0100-\U000e01ef]"
)
LINE_CHARACTERS = 200
PIPE_SECONDS = 2
SAVE_CURSOR = "\x1b7"
#: The cursor goes down and up before it is saved, because a saved position does not follow a scroll.
TO_NEXT_LINE = f"\x1bD\x1bM{SAVE_CURSOR}\n"
BACK_AND_ERASE = "\x1b8\x1b[J"


def harmless(text: str) -> str:
    """Escape the characters that a terminal would act on, so that a command cannot hide part of itself."""
    return UNSAFE.sub(lambda found: ascii(found[0])[1:-1], text)


def spelled_out(text: str) -> str:
    """Escape every character that cannot be seen, for text that the user is to approve."""
    return "".join(
        each if each == "\n" or (each.isprintable() and not BLANK.match(each)) else ascii(each)[1:-1]
        for each in text
    )


class Terminal:
    def __init__(self) -> None:
        self.interactive = sys.stdin.isatty()
        #: The length of the unfinished last line.
        self._column = 0
        self._has_status = False

    def say(self, text: str) -> None:
        self.clear_status()
        if text := harmless(text.replace("\r", "")):
            click.echo(text, nl=False)
            _, newline, rest = text.rpartition("\n")
            self._column = len(rest) + (0 if newline else self._column)

    def end_line(self) -> None:
        self.say("\n" if self._column else "")

    def show_status(self, text: str) -> None:
        """One dim line that the next output erases, so that the answer can go on in the middle of a word."""
        if not (sys.stdout.isatty() and sys.stderr.isatty()) or os.environ.get("TERM") == "dumb":
            self.aside(text)
            return
        self.clear_status()
        width = shutil.get_terminal_size().columns
        if self._column % width == 0:  # in a full row, the cursor is on the last character
            self.end_line()
        self._has_status = True
        click.echo(TO_NEXT_LINE if self._column else SAVE_CURSOR, err=True, nl=False)
        click.secho(text[: width - 1], err=True, nl=False, dim=True)

    def clear_status(self) -> None:
        if self._has_status:
            self._has_status = False
            click.echo(BACK_AND_ERASE, err=True, nl=False)

    def note(self, text: str, **style: Any) -> None:
        if sys.stdout.isatty():
            self.end_line()
        click.secho(harmless(text), err=True, **style)

    def aside(self, text: str) -> None:
        """One dim line."""
        line = " ".join(text.split())
        self.note(line if len(line) <= LINE_CHARACTERS else f"{line[:LINE_CHARACTERS]}...", dim=True)

    def piped(self, *, wait: bool) -> str:
        """Read all of stdin, unless it is a terminal. Without `wait`, skip a stdin that stays silent."""
        if self.interactive:
            return ""
        if not (wait or select.select([sys.stdin], [], [], PIPE_SECONDS)[0]):
            self.aside(f"Going on without stdin, which was silent for {PIPE_SECONDS} seconds.")
            return ""
        return sys.stdin.buffer.read().decode("utf-8-sig", "replace")

    def drop_typed_ahead(self) -> None:
        """A key that was pressed before a request was shown is no answer to it."""
        if self.interactive:
            termios.tcflush(sys.stdin, termios.TCIFLUSH)

    def read(self, prompt: str) -> str | None:
        """None at the end of input. Ctrl-C is left to the caller."""
        column = self._column
        if sys.stdout.isatty():
            self.end_line()
            column, self._column = 0, len(prompt)  # Ctrl-C leaves the cursor after the prompt
        click.secho(prompt, err=True, nl=False, bold=True)
        line = sys.stdin.readline()
        self._column = column
        return line.strip() if line else None
