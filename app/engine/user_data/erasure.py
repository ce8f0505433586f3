"""Removes all that is kept of a user. Each step can be repeated, so a crash loses track of nothing."""

from functools import partial
from pathlib import Path

from ... import store
from ...adapters import AgentError
from ...adapters.events import now_ms
from ...adapters.process.orphans import end_processes_of
from ...adapters.workspace import Workspace
from ...concurrency import offload
from ...store.users import owners, removal
from ..projects import folders
from ..users.fences import fenced
from ..worker import Worker
from .deletion import AT_ONCE, Deletion
from .transcripts import Transcripts

#: An erased user's keys stay as revoked ones, because a server with no keys would return to local mode.
ERASED = "(erased)"


def erase(worker: Worker, deletion: Deletion, transcripts: Transcripts, user: str) -> int:
    """Returns how many sessions there were. Raises `AgentError`, after removing all else, if data remains."""
    db, count = worker.db, 0
    with fenced(db, worker.id, user):
        with db.transaction(use_reserve=True) as sql:
            for key in store.keys.of_user(sql, user):
                store.keys.update(sql, key, name=ERASED, revoked_at=key.revoked_at or now_ms())
        while sessions := owners.some_sessions(db, user, AT_ONCE):
            count += deletion.remove(sessions)
        removal.in_slices(db, partial(removal.all_of, owner=user))
        with db.transaction(use_reserve=True) as sql:
            store.traces.release_all_of(sql, user)

        # A process that is only now being closed could still write to its transcript.
        end_processes_of(worker.tag, user)
        problems = offload(lambda: _remove_folder(folders.of_user(worker.settings, user).resolve()))
        problems += transcripts.erase_now(user)
        if not db.purge():
            problems.append("The database's log still has copies of deleted rows, because it is being read")
        if owners.some_sessions(db, user, 1):  # the fence has lapsed, with this worker's lease
            problems.append("The user has begun another session")
    if problems:
        raise AgentError("\n".join(["Some data remains. Fix this, then erase the user again:", *problems]))
    return count


def _remove_folder(folder: Path) -> list[str]:
    try:
        while folder.exists():  # another erasure of the same user may be at work
            Workspace(folder.parent).remove(folder.name)
    except OSError as error:
        return [f"{folder}: {error}"]
    return []
