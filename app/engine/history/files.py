"""Hands out the files that a user's own turns wrote, and no others."""

import os
import stat
from contextlib import ExitStack
from typing import BinaryIO

from ... import store
from ...store import Database
from ..errors import NotFound
from ..users.keys import Caller


class Files:
    def __init__(self, db: Database) -> None:
        self._db = db

    def open(self, caller: Caller, agent: str, path: str) -> BinaryIO:
        """Open a file by the `path` in its `File` event, which is relative to the workspace."""
        workspace = store.files.workspace_of(self._db, caller.user, agent, path)
        if workspace is None:
            raise NotFound("File not found: none of your turns with this agent wrote it")
        try:
            descriptor = _open_beneath(workspace, path)
        except (OSError, ValueError):
            raise NotFound("File not found: it is gone, unreadable, or now behind a symbolic link") from None
        if not stat.S_ISREG(os.fstat(descriptor).st_mode):
            os.close(descriptor)
            raise NotFound("File not found: it is no longer a regular file")
        return os.fdopen(descriptor, "rb")


def _open_beneath(workspace: str, path: str) -> int:
    """Open `path` one component at a time, following no symbolic links.

    An announced path has no links in it, so any link was swapped in afterwards.
    """
    *folders, name = path.split("/")
    with ExitStack() as opened:
        parent = os.open(workspace, os.O_RDONLY | os.O_DIRECTORY)
        opened.callback(os.close, parent)
        for folder in folders:
            parent = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=parent)
            opened.callback(os.close, parent)
        # Without O_NONBLOCK, opening a named pipe would wait for its writer.
        return os.open(name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=parent)
