"""Finds the files that a program needs wherever it is installed, without the folders around them.

Those are often private: `~/.local` has logins, and an application's folder has its secrets.
"""

import os
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

from .view import links_on

SCRIPT_SUFFIXES = (".py", ".js", ".mjs", ".cjs", ".ts", ".sh")
#: Linux follows this many `#!` lines.
MAX_INTERPRETERS = 4


def files_of(command: Sequence[str], search_path: str | None) -> Iterator[Path]:
    """The installation of the command's program, and of the script that its arguments name, if any."""
    scripts = [word for word in command[1:] if word.startswith("/") and word.endswith(SCRIPT_SUFFIXES)]
    for file in filter(None, [shutil.which(command[0], path=search_path), *scripts[:1]]):
        yield from _installation(Path(file).absolute(), search_path, MAX_INTERPRETERS)


def _installation(program: Path, search_path: str | None, depth: int) -> Iterator[Path]:
    if not os.path.isfile(program):  # noqa: PTH113 (a Path raises if a folder cannot be entered)
        return
    yield program
    real = program.resolve()
    if "node_modules" in real.parts:  # the outermost, since a package finds its dependencies in any above it
        yield Path(*real.parts[: real.parts.index("node_modules") + 1])
    elif real.parent.name == "bin":
        yield from (real.parents[1] / name for name in ("lib", "lib64", "libexec"))
    for place in (*links_on(program), real):
        if (environment := place.parent.parent).joinpath("pyvenv.cfg").is_file():
            yield from (environment / name for name in ("pyvenv.cfg", "bin", "lib", "lib64"))
    if depth and (interpreter := _interpreter(real, search_path)):
        yield from _installation(Path(interpreter), search_path, depth - 1)


def _interpreter(script: Path, search_path: str | None) -> str | None:
    with script.open("rb") as file:
        line = file.readline(256)
    match os.fsdecode(line[2:]).split() if line.startswith(b"#!") else []:
        case [program, *words] if Path(program).name == "env":
            names = [word for word in words if not word.startswith("-") and "=" not in word]
            return shutil.which(names[0], path=search_path) if names else None
        case [program, *_]:
            return program
    return None
