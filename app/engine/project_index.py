"""Keeps a row for each session in its project's `sessionslist.json`, which other tools read.

The file is rewritten whole, which grows with the project. So after each write the project rests for
a multiple of the time it took: a small index is current at once, and a huge one costs a few percent.
"""

import codecs
import logging
import secrets
import threading
import time
from pathlib import Path
from typing import Any

import orjson
from filelock import FileLock

from .. import store
from ..store.sessions import Session
from .agents import Agents
from .worker import Worker

log = logging.getLogger("turnwire")

REST_FACTOR = 30
#: So much rest may be owed before a write is put off, which lets a few quick ones follow each other.
FREE_SECONDS = 0.25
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
        self._rested_at: dict[str, float] = {}

    def note(self, session: Session) -> None:
        """Bring the session's row up to date soon."""
        if session.project:
            with self._lock:
                self._changed.setdefault(session.project, set()).add(session.id)

    def write(self, session: Session) -> None:
        """Bring it up to date now, unless its project is resting."""
        if session.project:
            self.note(session)
            self._write(session.project, FREE_SECONDS)

    def flush(self, *, now: bool = False) -> None:
        for project in list(self._changed):
            self._write(project, float("inf") if now else FREE_SECONDS)

    def _write(self, project: str, credit: float) -> None:
        began = time.monotonic()
        with self._lock:
            rested_at = self._rested_at.get(project, 0)
            if rested_at > began + credit or not (session_ids := self._changed.pop(project, None)):
                return
        path = self._worker.settings.xo_projects_root / project / ".xo/sessions/sessionslist.json"
        cpu = time.thread_time()
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with FileLock(f"{path}.lock", timeout=1, poll_interval=0.005):
                self._rewrite(path, project, session_ids)
        except (TimeoutError, store.StoreError):
            with self._lock:
                self._changed.setdefault(project, set()).update(session_ids)
        except (OSError, ValueError) as error:
            log.warning("%s was left as it is: %s", path, error)
        cost = min(time.thread_time() - cpu, 2)
        self._rested_at[project] = max(rested_at, began) + cost * REST_FACTOR

    def _rewrite(self, path: Path, project: str, session_ids: set[str]) -> None:
        sessions = {session_id: store.sessions.get(self._worker.db, session_id) for session_id in session_ids}
        data = path.read_bytes().removeprefix(codecs.BOM_UTF8) if path.exists() else b""
        rows = orjson.loads(data) if data and not data.isspace() else {}
        if not isinstance(rows, dict):
            raise ValueError("it does not hold a JSON object")
        keys = {
            session_id: key
            for key, row in rows.items()
            if type(row) is dict
            and type(session_id := row.get("sessionId")) is str
            and session_id in sessions
        }
        for session_id, session in sessions.items():
            old_key = keys.get(session_id, "")
            row = rows.pop(old_key) if old_key else {}
            if session:
                agent = self._agents.find(session.agent)
                runtime = agent.runtime if agent else session.agent
                rows[_key(session, project, runtime, old_key, rows)] = _updated(row, session, runtime)
        draft = path.with_suffix(".json.tmp")
        draft.write_bytes(orjson.dumps(rows, option=orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE))
        draft.replace(path)


def _key(session: Session, project: str, runtime: str, old_key: str, taken: dict[str, Any]) -> str:
    if runtime == "openclaw":
        return str(session.state.get("session") or f"agent:{session.model or 'main'}:web:{session.id}")
    prefix = "claude:" if runtime == "claude_code" else f"{runtime}:"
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
