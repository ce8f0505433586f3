"""Runs the code that erases a runtime's files, in a sandbox if they are in a sandbox's home.

Tools can plant anything there. SQLite follows links, and deletes whatever file a planted journal names. So
the server opens nothing in such a home: the code runs in a new sandbox that can write only to that home.
"""

import inspect
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ...concurrency import offload
from ..turn import Turn
from . import orphans
from .interpreter import system_python
from .sandbox.launch import Contents
from .sandbox.process import SandboxedProcess
from .sandbox.settings import SandboxSettings

ERASE_SECONDS = 60
SCRIPT = """from __future__ import annotations
{source}
import json
try:
    print(json.dumps(dict(result={function}(*json.loads(input())["arguments"]))))
except Exception as error:
    print(json.dumps(dict(error=str(error)[:1000])))
"""


@dataclass(frozen=True)
class OwnHome:
    """A user's own home for an agent, and what it takes to start a process there outside a turn."""

    path: Path
    sandboxed: bool
    user: str
    worker_tag: str
    private: Sequence[Path]

    def turn(self, workspace: Path) -> Turn:
        return Turn(
            text="",
            workspace=workspace,
            home=self.path,
            user=self.user,
            worker_tag=self.worker_tag,
            private=self.private,
        )


def call_in(
    home: OwnHome | None, settings: SandboxSettings, function: Callable[..., Any], *arguments: object
) -> Any:
    """Call a function that takes and returns JSON values. Its module may import only the standard library."""
    if not (home and home.sandboxed):
        return offload(lambda: function(*arguments))
    source = Path(inspect.getfile(function)).read_text(encoding="utf-8")
    command = [system_python(), "-I", "-S", "-c", SCRIPT.format(source=source, function=function.__name__)]
    with TemporaryDirectory(prefix="turnwire-") as folder:
        (workspace := Path(folder, "workspace")).mkdir()
        turn, deadline = home.turn(workspace), time.monotonic() + ERASE_SECONDS
        nothing: dict[str, Any] = dict.fromkeys(("providers", "programs", "installed", "handed"), ())
        contents = Contents(command=command, cwd=workspace, variables={}, home=home.path, **nothing)
        with closing(SandboxedProcess("Python", settings, turn, contents, orphans.tags(turn))) as process:
            process.send({"arguments": arguments})
            while (reply := process.receive(1)) is None:
                if time.monotonic() > deadline:
                    raise TimeoutError(f"it took more than {ERASE_SECONDS} seconds")
    if "error" in reply:
        raise OSError(reply["error"])
    return reply.get("result")
