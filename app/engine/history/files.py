"""Hands out what a user's own turns wrote, and nothing else.

Users share workspaces, so a path alone does not say whose content is there now.
"""

import os
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO

from ... import store
from ...adapters.workspace import open_beneath
from ...store import Database
from ...store.files import Announced
from ...store.sessions import Session
from ..errors import NotFound
from ..users.keys import Caller


def stamp(workspace: Path, path: str) -> str:
    """What identifies the file's present version. Empty if there is no such file."""
    try:
        descriptor = open_beneath(str(workspace), path)
    except (OSError, ValueError):
        return ""
    try:
        return _stamp(os.fstat(descriptor))
    finally:
        os.close(descriptor)


def _stamp(status: os.stat_result) -> str:
    return f"{status.st_size}:{status.st_mtime_ns}"


class Files:
    def __init__(self, db: Database, workspace_of: Callable[[Session, str], str]) -> None:
        self._db = db
        self._workspace_of = workspace_of

    def open(self, caller: Caller, agent: str, path: str) -> BinaryIO:
        """Open a file by the `path` in its `File` event, which is relative to the workspace."""
        file = store.files.latest(self._db, caller.user, agent, path) if caller.may_use(agent) else None
        session = store.sessions.get(self._db, file.session_id) if file else None
        if file is None or session is None or session.deleted:
            raise NotFound("File not found: none of your turns with this agent wrote it")
        return self._open(caller, session, file)

    def open_in(self, caller: Caller, session: Session, path: str) -> BinaryIO:
        if (file := self._by_path(caller, session).get(path)) is None:
            raise NotFound("File not found: none of this session's turns wrote it")
        return self._open(caller, session, file)

    def written_in(self, caller: Caller, session: Session) -> dict[str, str | None]:
        """The path of each file, with the id of the answer that last wrote it if that is stored."""
        files = self._by_path(caller, session)
        answers = store.messages.answer_ids(self._db, session.id) if files else {}
        return {path: answers.get(file.turn_id or 0) for path, file in files.items()}

    def _by_path(self, caller: Caller, session: Session) -> dict[str, Announced]:
        files = store.files.in_session(self._db, session.id)
        return {file.path: file for file in files if caller.may_use(file.agent)}

    def _open(self, caller: Caller, session: Session, file: Announced) -> BinaryIO:
        try:
            descriptor = open_beneath(self._workspace_of(session, file.agent), file.path)
        except (OSError, ValueError):
            raise NotFound("File not found: it is gone, unreadable, or no longer a regular file") from None
        with ExitStack() as undo:
            undo.callback(os.close, descriptor)
            # A key that is limited to some agents must not get what another agent wrote either.
            changed = _has_changed(file, os.fstat(descriptor))
            if changed and (caller.scope.agents or self._may_be_anothers(file)):
                raise NotFound("File not found: it has changed since your turn wrote it")
            undo.pop_all()
        return os.fdopen(descriptor, "rb")

    def _may_be_anothers(self, file: Announced) -> bool:
        # A turn exposes files as it ends, so the row is read again after looking for running turns.
        if store.turns.others_running(self._db, file.owner):
            return True
        return store.files.reread(self._db, file) != file or file.exposed


def _has_changed(file: Announced, status: os.stat_result) -> bool:
    if file.stamp is None:
        return status.st_mtime_ns // 1_000_000 > file.at
    return file.stamp != _stamp(status)
