"""The Python functions that agents are given in tests."""

import subprocess
from pathlib import Path

from turnwire.adapters import File, Turn, read_only


def shell(command: str, turn: Turn) -> str:
    """Run a shell command."""
    with (
        subprocess.Popen(
            command, shell=True, cwd=turn.workspace, stdout=subprocess.PIPE, text=True
        ) as process,
        turn.cancel.calling(process.kill),
    ):
        output = process.communicate()[0]
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return output


def write(path: Path, content: str) -> File:
    """Write a file."""
    path.parent.mkdir(exist_ok=True)
    path.write_text(content)
    return File(str(path))


@read_only
def manual() -> str:
    """The manual."""
    return "page" * 1000
