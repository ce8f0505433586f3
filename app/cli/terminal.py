"""Shows an agent's output in a terminal, or in a pipe. The answer alone goes to stdout."""

import re
import select
import sys
from typing import Any

import click

#: Control characters other than newline and tab, and the marks that reverse the direction of text.
UNSAFE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
LINE_CHARACTERS = 200
PIPE_SECONDS = 2


def harmless(text: str) -> str:
    """Escape the characters that a terminal would act on, so that a command cannot hide part of itself."""
    return UNSAFE.sub(lambda found: ascii(found[0])[1:-1], text)


class Terminal:
    def __init__(self) -> None:
        self.interactive = sys.stdin.isatty()
        self._mid_line = False

    def say(self, text: str) -> None:
        if text := harmless(text.replace("\r", "")):
            click.echo(text, nl=False)
            self._mid_line = not text.endswith("\n")

    def end_line(self) -> None:
        if self._mid_line:
            self.say("\n")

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

    def read(self, prompt: str) -> str | None:
        """None at the end of input. Ctrl-C is left to the caller."""
        if sys.stdout.isatty():
            self.end_line()
        click.secho(prompt, err=True, nl=False, bold=True)
        line = sys.stdin.readline()
        return line.strip() if line else None
