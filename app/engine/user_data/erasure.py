"""Removes all that is kept of a user. Each step can be repeated, so a crash loses track of nothing."""

import os
import stat
from contextlib import suppress
from pathlib import Path

from ... import store
from ...adapters import AgentError
from ...adapters.events import now_ms
from ...adapters.process.orphans import end_processes_of
from ...adapters.workspace import walk
from ...concurrency import offload
from ..agents import Agents
from ..attachments import uploads
from ..projects import folders
from ..worker import Worker
from .deletion import Deletion

#: An erased user's keys stay as revoked ones, because a server with no keys would return to local mode.
ERASED = "(erased)"


def erase(worker: Worker, agents: Agents, deletion: Deletion, user: str) -> int:
    """Returns how many sessions there were. Raises `AgentError`, after removing all else, if data remains."""
    db, count = worker.db, 0
    with db.transaction() as sql:
        for key in store.keys.of_user(sql, user):
            store.keys.update(sql, key, name=ERASED, revoked_at=key.revoked_at or now_ms())
    while sessions := store.sessions.all_of(db, user):  # the user may have begun another meanwhile
        deletion.delete(sessions)
        count += len(sessions)
    with db.transaction() as sql:
        for table in store.inbox, store.receipts, store.reports, store.ledger:
            table.delete_of(sql, user)
        store.attachments.expire_all_of(sql, user)
    uploads.prune(db)

    # A process that is only now being closed could still write to its transcript.
    end_processes_of(worker.tag, user)
    problems = _erase_traces(worker, agents, user)
    problems += offload(lambda: _remove_folder(folders.of_user(worker.settings, user)))
    if not db.purge():
        problems.append("The database's log still has copies of deleted rows, because it is being read")
    if problems:
        raise AgentError("\n".join(["Some data remains. Fix this, then erase the user again:", *problems]))
    return count


def _erase_traces(worker: Worker, agents: Agents, user: str) -> list[str]:
    problems = []
    for name, sessions in store.traces.by_agent(worker.db, user).items():
        try:
            if (agent := agents.find(name)) is None:
                raise AgentError(f"It is no longer configured, and has the sessions {', '.join(sessions)}")
            agent.adapter.erase_sessions(sessions)
        except (AgentError, OSError) as error:
            problems.append(f"The agent {name}: {error}")
        else:
            with worker.db.transaction() as sql:
                store.traces.delete(sql, user, name, sessions)
    return problems


def _remove_folder(folder: Path) -> list[str]:
    """Tools leave read-only folders, such as Go's module cache, from which nothing can be deleted."""
    try:
        while folder.exists():
            with suppress(FileNotFoundError):  # another erasure of the same user may be at work
                for entry in walk(folder, os.R_OK | os.W_OK | os.X_OK):
                    remove = os.rmdir if stat.S_ISDIR(entry.status.st_mode) else os.unlink
                    remove(entry.name, dir_fd=entry.parent)
                folder.rmdir()
    except OSError as error:
        return [f"{folder}: {error}"]
    return []
