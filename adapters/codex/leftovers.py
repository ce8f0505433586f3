"""What Codex's own deletion misses. It may run in a sandbox, with only the standard library.

It takes SQLite's own locks, so Codex may be running meanwhile.
"""

import re
import sqlite3
from collections.abc import Collection
from contextlib import closing
from pathlib import Path

BUSY_SECONDS = 10
#: Rewriting a database holds up Codex's writes. A larger one is rewritten only while it is idle.
MAX_SHARED_BYTES = 128 * 2**20
#: How a rollout begins if we forked its thread from another.
OUR_FORK = re.compile(rb'"id":"([\w-]+)".*?"forked_from_id":"([\w-]+)".*?"originator":"turnwire"')


def with_forks(folder: str, threads: Collection[str]) -> list[str]:
    """The threads, and those that were forked from them. A rollout's name begins with its time."""
    family = set(threads)
    for rollout in sorted(Path(folder).glob("sessions/*/*/*/rollout-*.jsonl")):
        with rollout.open("rb") as file:
            if (found := OUR_FORK.search(file.readline(2**14))) and found[2].decode() in family:
                family.add(found[1].decode())
    return list(family)


def remove(folder: str, databases: str, threads: Collection[str]) -> None:
    """Remove deleted threads' snapshots, and what they left in free space and in write-ahead logs."""
    for snapshot in Path(folder).glob("shell_snapshots/*"):
        if snapshot.name.partition(".")[0] in threads:
            snapshot.unlink(missing_ok=True)
    for path in sorted(Path(databases).glob("*_[0-9]*.sqlite")):
        try:
            _scrub(path, threads)
        except sqlite3.Error as error:
            raise OSError(f"{path.name} could not be rewritten: {error}") from error


def _scrub(path: Path, threads: Collection[str]) -> None:
    with closing(connect(path, BUSY_SECONDS)) as database:
        # Codex keeps the log of a thread that never got as far as a rollout.
        if database.execute("SELECT 1 FROM pragma_table_info('logs') WHERE name = 'thread_id'").fetchall():
            database.executemany("DELETE FROM logs WHERE thread_id = ?", [(thread,) for thread in threads])
        if path.stat().st_size > MAX_SHARED_BYTES:
            database.execute("PRAGMA locking_mode = EXCLUSIVE")
        database.execute("VACUUM")
        # While this waits for readers it holds up writers, which give up after 5 seconds.
        database.execute("PRAGMA busy_timeout = 2000")
        empty_log(database)


def connect(path: Path, busy_seconds: float) -> sqlite3.Connection:
    uri = f"{path.absolute().as_uri()}?mode=rw"
    return sqlite3.connect(uri, uri=True, timeout=busy_seconds, isolation_level=None)


def empty_log(database: sqlite3.Connection) -> None:
    [(busy, *_)] = database.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
    if busy:
        raise sqlite3.OperationalError("another process is using it")
