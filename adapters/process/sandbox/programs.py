"""Finds the files that a program needs wherever it is installed, without the folders around them.

Those are often private: `~/.local` has logins, and an application's folder has its secrets.
"""

import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from .view import links_on

SCRIPT_SUFFIXES = (".py", ".js", ".mjs", ".cjs", ".ts", ".sh")
#: Linux follows this many `#!` lines.
MAX_INTERPRETERS = 4


class Programs:
    """Passes over any path that `is_the_agents`, since the agent could make that lead to any file."""

    def __init__(self, search_path: str | None, is_the_agents: Callable[[Path], bool]) -> None:
        self._search_path, self._is_the_agents = search_path, is_the_agents

    def files_of(self, command: Sequence[str]) -> Iterator[Path]:
        """The installation of the command's program, and of the script that its arguments name, if any."""
        scripts = [word for word in command[1:] if word.startswith("/") and word.endswith(SCRIPT_SUFFIXES)]
        for file in filter(None, [shutil.which(command[0], path=self._search_path), *scripts[:1]]):
            yield from self._installation(Path(file).absolute(), MAX_INTERPRETERS)

    def _installation(self, program: Path, depth: int) -> Iterator[Path]:
        # A Path's own `is_file` raises if a folder cannot be entered.
        if not os.path.isfile(program) or self._is_the_agents(program):  # noqa: PTH113
            return
        yield program
        real = program.resolve()
        interpreters = {self._interpreter(real)}
        if "node_modules" in real.parts:  # the outermost: a package finds its dependencies in any above it
            yield Path(*real.parts[: real.parts.index("node_modules") + 1])
        elif real.parent.name == "bin":
            yield from (real.parents[1] / name for name in ("lib", "lib64", "libexec"))
        for place in (*links_on(program), real):
            if (environment := place.parent.parent).joinpath("pyvenv.cfg").is_file():
                yield from (environment / name for name in ("pyvenv.cfg", "bin", "lib", "lib64"))
                # Where the path is long or has a space, pip's scripts name /bin/sh in their first line.
                interpreters.add(str(environment / "bin/python"))
        for interpreter in filter(None, interpreters - {str(program)}) if depth else ():
            yield from self._installation(Path(interpreter).absolute(), depth - 1)

    def _interpreter(self, script: Path) -> str | None:
        line = b""
        with suppress(PermissionError), script.open("rb") as file:  # a binary can run without being readable
            line = file.readline(256)
        match os.fsdecode(line[2:]).split() if line.startswith(b"#!") else []:
            case [program, *words] if Path(program).name == "env":
                names = [word for word in words if not word.startswith("-") and "=" not in word]
                return shutil.which(names[0], path=self._search_path) if names else None
            case [program, *_]:
                return program
        return None
