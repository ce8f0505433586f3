"""Upkeep of Codex's SQLite files. It takes SQLite's own locks, so Codex may be running meanwhile."""

import sqlite3
from collections.abc import Callable, Collection
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

from ...concurrency import offload
from ..contract import AgentError

BUSY_SECONDS = 10


def shrink_logs(folder: Path) -> None:
    """Empty the write-ahead log of a new index, where Codex's migrations leave over 3 MB."""

    def shrink(path: Path) -> None:
        with closing(_connect(path, 0)) as database:
            _empty_log(database)

    for path in folder.glob("state_*.sqlite"):
        with suppress(AgentError):
            _attempt(shrink, path)


def scrub(folder: Path, threads: Collection[str]) -> None:
    """Overwrite what deleted threads have left in free space and in write-ahead logs."""
    for path in sorted(folder.glob("*_[0-9]*.sqlite")):
        _attempt(partial(_scrub, threads), path)


def _scrub(threads: Collection[str], path: Path) -> None:
    with closing(_connect(path, BUSY_SECONDS)) as database:
        # Codex keeps the log of a thread that never got as far as a rollout.
        if database.execute("SELECT 1 FROM pragma_table_info('logs') WHERE name = 'thread_id'").fetchall():
            database.executemany("DELETE FROM logs WHERE thread_id = ?", [(thread,) for thread in threads])
        database.execute("VACUUM")
        _empty_log(database)


def _connect(path: Path, busy_seconds: float) -> sqlite3.Connection:
    uri = f"{path.absolute().as_uri()}?mode=rw"
    return sqlite3.connect(uri, uri=True, timeout=busy_seconds, isolation_level=None)


def _empty_log(database: sqlite3.Connection) -> None:
    [(busy, *_)] = database.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
    if busy:
        raise sqlite3.OperationalError("another process is using it")


def _attempt(work: Callable[[Path], None], path: Path) -> None:
    try:
        offload(partial(work, path))
    except sqlite3.Error as error:
        raise AgentError(f"Codex's {path.name} could not be rewritten: {error}. Try again.") from error
