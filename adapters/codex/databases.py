"""Upkeep of Codex's SQLite files. It takes SQLite's own locks, so Codex may be running meanwhile."""

import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from ...concurrency import offload
from .leftovers import connect, empty_log


def shrink_logs(folder: Path) -> None:
    """Empty the write-ahead log of a new index, where Codex's migrations leave over 3 MB."""

    def shrink() -> None:
        for path in folder.glob("state_*.sqlite"):
            with suppress(sqlite3.Error), closing(connect(path, 0)) as database:
                empty_log(database)

    offload(shrink)
