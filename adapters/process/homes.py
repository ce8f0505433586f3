"""Starting a process in a user's own home."""

import fnmatch
import os
import secrets
import stat
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ..turn import Cancel
from ..workspace import Workspace, unlock
from .driver import TICK_SECONDS, Stopped

LOCK = ".turnwire-start.lock"


@contextmanager
def starting_alone(home: Path, cancel: Cancel, *, sandboxed: bool) -> Iterator[None]:
    """Make the home, and keep its other processes from starting. Two that create one database both fail."""
    home.mkdir(mode=0o700, parents=True, exist_ok=True)
    # In the home, a sandbox's tools could hold the lock or replace it.
    folder, name = (home.parent, f".{home.name}{LOCK}") if sandboxed else (home, LOCK)
    with ExitStack() as stack:
        while True:
            with suppress(TimeoutError):
                stack.enter_context(Workspace(folder).lock(name, TICK_SECONDS))
                break
            if cancel.requested:
                raise Stopped
        yield


def clear_the_way(root: Path, needed: Iterable[str] = (), unwanted: Iterable[str] = ()) -> None:
    """Undo what a sandbox's tools did to its home that would keep the next one from starting.

    Without that start, the user has no shell to undo it with. Each of the `needed` paths, and each folder on
    the way, is renamed unless it is a usable file or, with a slash at its end, a usable folder. The
    `unwanted` are renamed whatever they are. A file's name may be a pattern.
    """
    with suppress(OSError):
        unlock(root)
    for paths, is_needed in (needed, True), (unwanted, False):
        for path in paths:
            with suppress(OSError):  # most of them do not exist
                _clear(root, path, is_needed=is_needed)


def _clear(root: Path, path: str, *, is_needed: bool) -> None:
    *folders, file = path.split("/")
    with ExitStack() as stack:
        stack.callback(os.close, parent := os.open(root, os.O_DIRECTORY))
        for name in folders:
            if not _is_usable(parent, name, stat.S_IFDIR, stat.S_IRWXU):
                _set_aside(parent, name)
                return
            stack.callback(os.close, parent := os.open(name, os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=parent))
        names = fnmatch.filter(os.listdir(parent), file) if "*" in file else [file]  # noqa: PTH208
        for name in filter(None, names):
            if not (is_needed and _is_usable(parent, name, stat.S_IFREG, stat.S_IRUSR | stat.S_IWUSR)):
                _set_aside(parent, name)


def _is_usable(parent: int, name: str, kind: int, rights: int) -> bool:
    mode = os.lstat(name, dir_fd=parent).st_mode
    return stat.S_IFMT(mode) == kind and mode & rights == rights


def _set_aside(parent: int, name: str) -> None:
    os.rename(name, f"{name}.set-aside-{secrets.token_hex(4)}", src_dir_fd=parent, dst_dir_fd=parent)
