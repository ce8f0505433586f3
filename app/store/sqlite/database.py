"""SQLite in WAL mode, used so that it never makes the other greenlets wait."""

import os
import sqlite3
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...concurrency import offload
from ..database import (
    Conflict,
    Database,
    Row,
    StoreError,
    StoreFull,
    StoreUnavailable,
    Transaction,
    Unsuitable,
    insert_all,
    storable,
)
from ..signals import Signals
from .signals import SocketSignals

if TYPE_CHECKING:
    import sqlalchemy

#: The first version that has `RETURNING`.
LOWEST_VERSION = (3, 35)
#: A commit writes a whole page for each turn in it, even for one token, so pages are a quarter of the default
#: size.
PAGE_BYTES = 1024
#: Each number of rows makes another statement, and a connection keeps only 128 of them prepared.
ROWS_PER_INSERT = 16
# The write-ahead log is checkpointed and restarted once it is this large or this old.
LOG_BYTES = 32 * 2**20
LOG_SECONDS = 60
#: How long a restart of the log holds up the writers for a reader that is still using it.
READER_SECONDS = 0.02


def require_version() -> None:
    if sqlite3.sqlite_version_info < LOWEST_VERSION:
        raise Unsuitable(
            f"this Python has SQLite {sqlite3.sqlite_version}, and Turnwire needs"
            f" {'.'.join(map(str, LOWEST_VERSION))} or later. Use a Python with a newer SQLite, or set"
            " database_url to a PostgreSQL database"
        )


class Connection:
    def __init__(self, path: Path, synchronous: str) -> None:
        # The timeout is 0 because SQLite waits for a lock in C, which would block every greenlet.
        self.raw = sqlite3.connect(path, timeout=0, isolation_level=None, check_same_thread=False)
        try:
            self.raw.executescript(
                f"PRAGMA page_size = {PAGE_BYTES};"
                f"PRAGMA foreign_keys = ON; PRAGMA secure_delete = ON; PRAGMA synchronous = {synchronous};"
                f"PRAGMA wal_autocheckpoint = 0; PRAGMA journal_size_limit = {LOG_BYTES}"
            )
        except sqlite3.Error:
            self.raw.close()
            raise

    def run(self, statement: str, *parameters: Any) -> list[Row]:
        # A transaction here holds the only write lock, so it needs no row locks.
        return self.raw.execute(statement.removesuffix(" FOR UPDATE"), storable(parameters)).fetchall()

    def lock(self, name: str) -> None:
        """The transaction holds the only write lock already."""


class Sqlite(Database):
    keeping_apart = "Point database_url at a file of its own, or leave database_url unset"

    def __init__(self, path: Path, timeout: float, synchronous: str) -> None:
        require_version()
        try:
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not path.exists():
                path.touch(mode=0o600)
        except OSError as error:
            raise StoreError(f"cannot create the database {path}: {error.strerror}") from error
        self.name = str(path.resolve())
        self.version = f"SQLite {sqlite3.sqlite_version}"
        self._path = path
        self._timeout = timeout
        self._synchronous = synchronous
        self._writing = threading.Lock()
        self._log_began = time.monotonic()
        self._idle: list[Connection] = []  # a stack, so that the connection with a warm cache is reused

    def run(self, statement: str, *parameters: Any) -> list[Row]:
        connection, rows = self._open_with(statement, parameters, self._timeout)
        self._idle.append(connection)
        return rows

    def scan(self, statement: str, *parameters: Any) -> list[Row]:
        return offload(lambda: self.run(statement, *parameters))

    @contextmanager
    def transaction(self, timeout: float | None = None, *, vital: bool = False) -> Iterator[Transaction]:
        connection = self._begin(timeout or self._timeout)
        try:
            yield connection
            self._commit(connection)
        except sqlite3.Error as error:
            raise self._translate(error) from error
        finally:
            self._release(connection)

    def write_many(self, statement: str, rows: Sequence[Row]) -> None:
        if len(rows) <= ROWS_PER_INSERT and self._write_at_once(*insert_all(statement, rows)):
            return
        connection = self._begin(self._timeout)
        try:
            connection.raw.executemany(statement, rows)
            self._commit(connection)
        except sqlite3.Error as error:
            raise self._translate(error) from error
        finally:
            self._release(connection)

    def has_table(self, name: str) -> bool:
        return bool(self.run("SELECT 1 FROM sqlite_master WHERE name = ?", name))

    def taken_names(self) -> set[str]:
        return {name for (name,) in self.run("SELECT lower(name) FROM sqlite_master WHERE type != 'trigger'")}

    def take_over(self) -> None:
        self.run("PRAGMA journal_mode = WAL")

    @contextmanager
    def altering(self) -> Iterator["sqlalchemy.Connection"]:
        import sqlalchemy

        url = sqlalchemy.URL.create("sqlite", database=str(self._path))
        engine = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool, connect_args={"timeout": 60})
        with engine.connect() as connection:
            connection.exec_driver_sql("PRAGMA wal_autocheckpoint = 0")  # `_checkpoint` says why
            connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection
            connection.commit()

    def signals(self, worker: str) -> Signals:
        return SocketSignals(Path(f"{self.name}-signals"), worker)

    def is_backed_up(self) -> bool:
        return self._writing.locked()

    def maintain(self) -> None:
        """Sync the write-ahead log, and checkpoint it when due. Every fsync runs on another thread."""
        if offload(self._sync_log) > LOG_BYTES or time.monotonic() > self._log_began + LOG_SECONDS:
            self._log_began = time.monotonic()
            for _ in range(2):  # writers go on meanwhile, and the second pass takes most of what they added
                if offload(self._checkpoint) is None:
                    return
            with self._writing:
                offload(self._restart_log)

    def purge(self) -> bool:
        """Empty the write-ahead log. In the database itself, `secure_delete` has overwritten the rows."""
        deadline = time.monotonic() + self._timeout
        while time.monotonic() < deadline:
            offload(self._checkpoint)
            with self._writing:
                if offload(self._empty_log):
                    return True
            time.sleep(READER_SECONDS)
        return False

    def close(self) -> None:
        while self._idle:
            self._idle.pop().raw.close()

    def _sync_log(self) -> int:
        """Sync the write-ahead log to disk, and return its size."""
        try:
            with Path(f"{self.name}-wal").open("rb", buffering=0) as log:
                os.fsync(log)
                return os.fstat(log.fileno()).st_size
        except FileNotFoundError:
            return 0
        except OSError as error:
            raise StoreFull(f"the database's disk is full or failing ({error.strerror})") from error

    def _checkpoint(self, mode: str = "PASSIVE") -> int | None:
        """Copy the log into the database. Returns the pages left, or None if another worker is copying.

        Before 3.51.3, SQLite can lose commits if a writer restarts the log just as a checkpoint begins
        (https://sqlite.org/wal.html#walresetbug). An open read rules that out: it either keeps the log from
        being restarted, or keeps the checkpoint from copying anything.
        """
        with self._holding("BEGIN") as reader:
            reader.run("SELECT 1 FROM sqlite_master LIMIT 1")
            [(busy, pages, copied)] = self.run(f"PRAGMA wal_checkpoint({mode})")
        return None if busy else int(pages - copied)

    def _copy_whole_log(self) -> None:
        """A full checkpoint, which needs a moment with no writer.

        SQLite's own FULL and RESTART will not do, because they go on unguarded when they cannot get the lock.
        """
        with self._holding("BEGIN IMMEDIATE"):
            deadline = time.monotonic() + READER_SECONDS
            while self._checkpoint() != 0 and time.monotonic() < deadline:
                time.sleep(0.001)

    def _restart_log(self) -> None:
        self._copy_whole_log()
        # The next write restarts the log and waits for an fsync, so it is made here.
        self.run("PRAGMA user_version = 0")

    def _empty_log(self) -> bool:
        self._copy_whole_log()
        return self._checkpoint("TRUNCATE") == 0

    @contextmanager
    def _holding(self, begin: str) -> Iterator[Connection]:
        """A transaction that is opened only for its lock."""
        connection, _ = self._open_with(begin, (), self._timeout)
        try:
            yield connection
        except sqlite3.Error as error:
            raise self._translate(error) from error
        finally:
            connection.raw.rollback()
            self._idle.append(connection)

    def _write_at_once(self, statement: str, values: Row) -> bool:
        """Let a lone statement commit itself, which is quicker. False if it would have to wait, or failed."""
        if self._synchronous == "full" or not self._writing.acquire(False):
            return False
        try:
            connection = self._take()
            try:
                connection.raw.execute(statement, values)
            finally:
                self._idle.append(connection)
        except sqlite3.Error:
            return False
        finally:
            self._writing.release()
        return True

    def _begin(self, timeout: float) -> Connection:
        deadline = time.monotonic() + timeout
        if not (self._writing.acquire(blocking=False) or self._writing.acquire(timeout=timeout)):
            raise StoreUnavailable("the database is locked")
        try:
            return self._open_with("BEGIN IMMEDIATE", (), deadline - time.monotonic())[0]
        except BaseException:
            self._writing.release()
            raise

    def _commit(self, connection: Connection) -> None:
        if self._synchronous == "full":
            offload(connection.raw.commit)
        else:
            connection.raw.execute("COMMIT")

    def _release(self, connection: Connection) -> None:
        try:
            connection.raw.rollback()
            self._idle.append(connection)
        finally:
            self._writing.release()

    def _open_with(self, statement: str, parameters: Row, timeout: float) -> tuple[Connection, list[Row]]:
        """Take a connection and run its first statement, retrying while another process holds the lock."""
        deadline, pause = time.monotonic() + timeout, 0.0002
        while True:
            connection = None
            try:
                connection = self._take()
                return connection, connection.run(statement, *parameters)
            except sqlite3.Error as error:
                if connection:
                    self._idle.append(connection)
                if _code(error) != sqlite3.SQLITE_BUSY or time.monotonic() >= deadline:
                    raise self._translate(error) from error
            time.sleep(pause)
            pause = min(pause * 1.5, 0.02)

    def _take(self) -> Connection:
        try:
            return self._idle.pop()
        except IndexError:
            return Connection(self._path, self._synchronous)

    def _translate(self, error: sqlite3.Error) -> StoreError:
        match _code(error):
            case sqlite3.SQLITE_CONSTRAINT:
                return Conflict(str(error))
            case sqlite3.SQLITE_FULL | sqlite3.SQLITE_IOERR:
                return StoreFull(f"the database's disk is full or failing ({error})")
            case sqlite3.SQLITE_BUSY | sqlite3.SQLITE_LOCKED | sqlite3.SQLITE_PROTOCOL:
                return StoreUnavailable("the database is locked")
            case _:
                return StoreError(f"{self._path.name}: {error}")


def _code(error: sqlite3.Error) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF
