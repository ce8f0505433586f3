"""Builds the command that starts a sandbox."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ...contract import AgentError
from ...turn import Turn
from ..interpreter import system_python
from . import variables
from .account import Account
from .ports import PROXY_PORT, RELAY_PORT
from .programs import Programs
from .provider import Provider
from .settings import SandboxSettings
from .view import View

ISOLATION = (
    *("--unshare-user", "--unshare-pid", "--unshare-net", "--unshare-ipc", "--unshare-uts"),
    *("--unshare-cgroup-try", "--disable-userns", "--cap-drop", "ALL", "--uid", "1000", "--gid", "1000"),
    *("--hostname", "sandbox", "--new-session", "--die-with-parent", "--clearenv"),
)
HERE = Path(__file__).parent
FIRST_PROGRAM = "/run/turnwire/inside.py"
#: Where `as_user.py` mounts what bubblewrap is to find. Every Linux has it, and bubblewrap does not use it.
STAGE = "/dev/shm"


@dataclass(frozen=True, kw_only=True)
class Contents:
    """What goes into one sandbox."""

    command: Sequence[str]
    cwd: Path
    variables: Mapping[str, str]
    providers: Sequence[Provider]
    home: Path
    #: The commands that must be able to run, and other files that the runtime reads.
    programs: Sequence[Sequence[str]]
    installed: Sequence[Path]
    #: Folders that the server has made for this process to read.
    handed: Sequence[Path]


class Launch:
    """The command that starts one sandbox, and the files in memory that it reads."""

    def __init__(self, settings: SandboxSettings, turn: Turn, contents: Contents, files: ExitStack) -> None:
        self._settings, self._turn, self._contents, self._files = settings, turn, contents, files
        self._python = system_python()
        self.descriptors: list[int] = []

    def command(self, bubblewrap: str, account: Account | None, channel: int) -> list[str]:
        staged: list[str] = []

        def stage(path: Path) -> str:
            staged.append(str(path))
            return f"{STAGE}/{len(staged) - 1}"

        settings, python = self._settings, [self._python, "-I", "-S"]
        limits = settings.sandbox_processes, settings.sandbox_memory_bytes, settings.sandbox_file_bytes
        first = [FIRST_PROGRAM, str(channel), f"{RELAY_PORT},{PROXY_PORT}", *(f"{n:d}" for n in limits)]
        options = self._options(self._view(account), stage if account else str)
        command = [bubblewrap, "--args", options, "--", *python, *first, *self._contents.command]
        if account:
            return [*python, str(HERE / "as_user.py"), *map(str, account), STAGE, *staged, "--", *command]
        return command

    def _options(self, view: View, source_of: Callable[[Path], str]) -> str:
        contents, options = self._contents, list(ISOLATION)
        for path, text in _generated_files(contents.home).items():
            options += ["--file", self._in_memory(os.fsencode(text)), path]
        options += [*view.arguments(source_of), "--chdir", str(contents.cwd)]
        for name, value in variables.completed(contents.variables, contents.home, view).items():
            options += ["--setenv", name, value]
        if any("\0" in option for option in options):  # it would end the option and begin another
            raise AgentError("A variable or a path of the agent's has a NUL character in it.")
        return self._in_memory(b"".join(os.fsencode(option) + b"\0" for option in options))

    def _view(self, account: Account | None) -> View:
        turn, contents, named = self._turn, self._contents, self._settings.sandbox_paths
        if missing := [path for path in named if not os.path.exists(path)]:  # noqa: PTH110
            raise AgentError(f"{missing[0]} does not exist, or the server cannot reach it (sandbox_paths).")
        own = {contents.home: True, turn.workspace: turn.mode != "plan"}
        can_enter = account.can_enter if account else partial(os.access, mode=os.X_OK)
        view = View(own, self._settings.sandbox_tmp_bytes, can_enter)
        programs = Programs(contents.variables.get("PATH"), view.is_the_agents)
        for command in [self._python], *contents.programs:
            view.show(programs.files_of(command))
        view.show([*contents.installed, *named, *contents.handed])
        view.hide(turn.private)
        return view

    def _in_memory(self, content: bytes) -> str:
        descriptor = os.memfd_create("turnwire")
        self._files.callback(os.close, descriptor)
        os.pwrite(descriptor, content, 0)
        self.descriptors.append(descriptor)
        return str(descriptor)


def _generated_files(home: Path) -> dict[str, str]:
    shell = "/bin/bash" if Path("/bin/bash").exists() else "/bin/sh"
    return {
        "/etc/passwd": f"{variables.USER}:x:1000:1000::{home}:{shell}\nnobody:x:65534:65534::/:/bin/false\n",
        "/etc/group": f"{variables.USER}:x:1000:\nnogroup:x:65534:\n",
        "/etc/hosts": "127.0.0.1 localhost sandbox\n::1 localhost\n",
        "/etc/gitconfig": f"[user]\nname = {variables.USER}\nemail = {variables.USER}@sandbox.invalid\n",
        FIRST_PROGRAM: (HERE / "inside.py").read_text(encoding="utf-8"),
    }
