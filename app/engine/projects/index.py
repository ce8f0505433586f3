"""Keeps a row for each session in its project's `sessionslist.json`, which other tools read.

The file is rewritten whole, so a timer writes it, and each write earns its project a pause ("rest") that
grows with the file. A small index is up to date within a second. A huge one costs a percent or two of a core.
"""

import logging
import secrets
import threading
import time
from collections.abc import Container
from typing import Any

from ... import store
from ...adapters.registry import conventions_of
from ...adapters.workspace import Workspace
from ...concurrency import breathe
from ...store.sessions import Session
from ..agents import Agents
from ..worker import Worker
from .index_file import INDEX_PATH, MAX_BYTES, IndexFile

log = logging.getLogger("turnwire")

REST_SECONDS = 0.4
REST_SECONDS_PER_BYTE = 0.5 / 2**20
ROWS_PER_BREATH = 5
USAGE = {
    "input_tokens": "input",
    "output_tokens": "output",
    "cache_creation_input_tokens": "cache_write",
    "cache_read_input_tokens": "cache_read",
}


class ProjectIndex:
    def __init__(self, worker: Worker, agents: Agents) -> None:
        self._worker = worker
        self._agents = agents
        self._lock = threading.Lock()
        self._changed: dict[str, set[str]] = {}
        self._writing = 0
        self._rested_at: dict[str, float] = {}

    def note(self, session: Session) -> None:
        """Bring the session's row up to date soon."""
        if session.project and not self._worker.settings.for_customers:
            with self._lock:
                self._changed.setdefault(session.project, set()).add(session.id)

    def flush(self) -> None:
        for project in list(self._changed):
            if time.monotonic() >= self._rested_at.get(project, 0):
                self._write(project)

    def finish(self) -> None:
        """Write every changed row before the worker stops. Wait for writes under way, and retry failures."""
        while self._has_work() and not self._worker.stopped.wait(0.01):
            for project in list(self._changed):
                self._write(project)

    def _has_work(self) -> bool:
        with self._lock:
            return bool(self._changed or self._writing)

    def _write(self, project: str) -> None:
        folder = Workspace(self._worker.settings.xo_projects_root / project)
        rest = REST_SECONDS + min(folder.size(INDEX_PATH), MAX_BYTES) * REST_SECONDS_PER_BYTE
        with self._lock:
            if not (session_ids := self._changed.pop(project, None)):
                return
            self._writing += 1
            self._rested_at[project] = time.monotonic() + rest
        try:
            with folder.lock(f"{INDEX_PATH}.lock", seconds=1):
                self._rewrite(IndexFile(folder), project, session_ids)
        except (TimeoutError, store.StoreError):
            with self._lock:
                self._changed.setdefault(project, set()).update(session_ids)
        except (OSError, ValueError) as error:
            log.warning("%s was left as it is: %s", folder.root / INDEX_PATH, error)
        finally:
            with self._lock:
                self._writing -= 1

    def _rewrite(self, index: IndexFile, project: str, session_ids: set[str]) -> None:
        old = index.take(session_ids)
        for number, session_id in enumerate(session_ids):
            if session := store.sessions.get(self._worker.db, session_id):
                agent = self._agents.find(session.agent)
                runtime = agent.runtime if agent else session.agent
                old_key, row = old.get(session_id, ("", {}))
                index.put(_key(session, project, runtime, old_key, index), _updated(row, session, runtime))
            if number % ROWS_PER_BREATH == 0:
                breathe()
        index.save()


def _key(session: Session, project: str, runtime: str, old_key: str, taken: Container[str]) -> str:
    conventions = conventions_of(runtime)
    if own_key := conventions.index_key(session.id, session.model, session.state):
        return own_key
    prefix = f"{conventions.index_prefix or runtime}:"
    key = old_key
    while not key.startswith(prefix) or key in taken:
        key = f"{prefix}{project}:web:{secrets.token_hex(4)}"
    return key


def _updated(row: dict[str, Any], session: Session, runtime: str) -> dict[str, Any]:
    usage = row["usage"] if isinstance(row.get("usage"), dict) else {}
    return row | {
        "sessionId": session.id,
        "nativeSessionId": session.state.get("session"),
        "directory": session.directory,
        "backend": runtime,
        "updatedAt": session.updated_at,
        "usage": usage | {theirs: session.usage.get(ours, 0) for theirs, ours in USAGE.items()},
    }
