"""SQLite in WAL mode, used so that it never makes the other greenlets wait."""

import sqlite3
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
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
from .disk import STEP_BYTES, GroupSync, Reserve, Space, full_or_failing
from .signals import SocketSignals

if TYPE_CHECKING:
    import sqlalchemy

#: The first version that has `RETURNING`.
LOWEST_VERSION = (3, 35)
#: A commit writes a whole page for each turn in it, even for one token, so pages are a quarter of the default
#: size.
PAGE_BYTES = 1024
#: `user_version` is 1 from a deletion on a tight disk until the disk has room, so that all workers know.
MEASURES = ("PRAGMA page_size", "PRAGMA page_count", "PRAGMA freelist_count", "PRAGMA user_version")
#: Each number of rows makes another statement, and a connection keeps only 128 of them prepared.
ROWS_PER_INSERT = 16
# The write-ahead log is checkpointed and restarted once it is this large or this old.
LOG_BYTES = 32 * 2**20
LOG_SECONDS = 60
#: How long a restart of the log holds up the writers for a reader that is still using it.
READER_SECONDS = 0.02
#: How long a deletion on a full disk waits for readers to leave the log.
EMPTYING_SECONDS = 1
#: A quota or a failing disk shows only in a refused write, which `check` reports for this long.
FAILURE_SECONDS = 5
NO_ROOM = "no room is left"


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
        self._syncs = GroupSync(f"{self.name}-wal")
        self._reserve = Reserve(self.name)
        self._reserve.make_room_to_open()
        #: How much `write_many` may add before the room on the disk is looked at again.
        self._allowance = 0
        self._borrows = False
        self._failing_until = 0.0

    def run(self, statement: str, *parameters: Any) -> list[Row]:
        connection, rows = self._open_with(statement, parameters, self._timeout)
        self._idle.append(connection)
        return rows

    def scan(self, statement: str, *parameters: Any) -> list[Row]:
        return offload(lambda: self.run(statement, *parameters))

    @contextmanager
    def transaction(
        self,
        timeout: float | None = None,
        *,
        vital: bool = False,
        durable: bool = True,
        use_reserve: bool = False,
    ) -> Iterator[Transaction]:
        timeout = timeout or self._timeout
        if use_reserve and (self._space().is_tight or self._is_failing):
            writing = self._making_room(timeout)
        else:
            writing = self._write(timeout, needs_room=not (vital or use_reserve))
        with writing as connection:
            yield connection
        if durable and not vital:
            self.sync()

    def write_many(self, statement: str, rows: Sequence[Row]) -> None:
        self._allowance -= sum([len(value) for row in rows for value in row if type(value) is bytes])
        is_small = self._allowance > 0 and len(rows) <= ROWS_PER_INSERT
        if not (is_small and self._write_at_once(*insert_all(statement, rows))):
            with self._write(self._timeout) as connection:
                connection.raw.executemany(statement, rows)

    def sync(self) -> None:
        """A commit is safe once the log is. A checkpoint syncs the database before the log is reused."""
        if self._synchronous != "full":
            try:
                self._syncs.wait()
            except StoreFull:
                self._note_failure()
                raise

    def check(self) -> None:
        if self._space().is_full or self._is_failing:
            raise full_or_failing(NO_ROOM)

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
        self.sync()
        space = self._space()
        if space.log_is_in_the_way:
            self._empty_log(READER_SECONDS)
        elif space.log > LOG_BYTES or time.monotonic() > self._log_began + LOG_SECONDS:
            self._log_began = time.monotonic()
            # Writers go on meanwhile, and the second pass takes most of what they added.
            if self._copy_ahead() and self._copy_ahead():
                self._restart_log()

    def purge(self) -> bool:
        """Empty the write-ahead log. In the database itself, `secure_delete` has overwritten the rows."""
        return self._empty_log(self._timeout)

    def close(self) -> None:
        while self._idle:
            self._idle.pop().raw.close()

    @property
    def _is_failing(self) -> bool:
        return time.monotonic() < self._failing_until

    def _space(self) -> Space:
        with self._holding("PRAGMA page_count") as reader:  # `_holding` retries this while it is busy
            return self._measure(reader)

    def _measure(self, connection: Connection) -> Space:
        page, pages, unused, version = (connection.raw.execute(each).fetchall()[0][0] for each in MEASURES)
        return self._reserve.measure(pages * page, unused * page, has_made_room=bool(version))

    def _restore_reserve(self) -> None:
        with suppress(StoreUnavailable), self._holding("BEGIN IMMEDIATE") as writer:
            space = self._measure(writer)
            self._reserve.fit(space, space.due_reserve)

    @contextmanager
    def _making_room(self, timeout: float) -> Iterator[Connection]:
        """A transaction that has all of the spare, and whose freed pages other writes may then fill."""
        with suppress(StoreUnavailable):
            self._empty_log(EMPTYING_SECONDS)
        with self._write(timeout, needs_room=False, borrows=True) as connection:
            unused = self._measure(connection).unused
            yield connection
            if has_freed := self._measure(connection).unused > unused:
                connection.run("PRAGMA user_version = 1")
        if has_freed:
            self._failing_until = 0
            with suppress(StoreUnavailable):
                self._empty_log(EMPTYING_SECONDS)

    def _empty_log(self, seconds: float) -> bool:
        """False if readers kept using it for that long."""
        deadline = time.monotonic() + seconds
        while True:
            self._copy_ahead()
            if self._restart_log(truncate=True):
                return True
            if time.monotonic() >= deadline:
                return False
            time.sleep(READER_SECONDS)

    def _copy_ahead(self) -> bool:
        """Checkpoint without holding up the writers, if there is room. False if another worker is at it."""
        space = self._space()
        return space.free < space.growth + space.spare or offload(self._checkpoint) is not None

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

        def copy() -> None:
            deadline = time.monotonic() + READER_SECONDS
            while self._checkpoint() != 0 and time.monotonic() < deadline:
                time.sleep(0.001)

        with self._holding("BEGIN IMMEDIATE") as writer:
            if (space := self._measure(writer)).is_tight or self._is_failing:
                self._reserve.fit(space, max(0, space.reserve - space.growth - 2 * STEP_BYTES))
            offload(copy, urgent=True)

    def _restart_log(self, *, truncate: bool = False) -> bool:
        """Returns whether the log was truncated."""

        def restart() -> bool:
            is_truncated = truncate and self._checkpoint("TRUNCATE") == 0
            # The next write restarts the log and waits for an fsync, so it is made here.
            self.run("PRAGMA application_id = 0")
            return is_truncated

        with self._writing:
            try:
                self._copy_whole_log()
                return offload(restart, urgent=True)
            finally:
                self._restore_reserve()

    @contextmanager
    def _holding(self, begin: str) -> Iterator[Connection]:
        """A transaction that is opened only for its lock, or to read."""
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

    @contextmanager
    def _write(
        self, timeout: float, *, needs_room: bool = True, borrows: bool = False
    ) -> Iterator[Connection]:
        """A write that `borrows` has the spare only while it lasts, so that no other program can take it."""
        connection = self._begin(timeout)
        try:
            if borrows := borrows or self._borrows:  # a large write reaches the log before its commit
                self._reserve.fit(space := self._measure(connection), space.growth)
            yield connection
            space = self._look_before_commit(connection, needs_room=needs_room)
            borrows = borrows or space.lends_spare
            self._reserve.fit(space, space.growth if borrows else space.due_reserve)
            self._commit(connection)
        except sqlite3.Error as error:
            raise self._translate(error) from error
        finally:
            try:
                connection.raw.rollback()
                self._idle.append(connection)
                if borrows:
                    self._restore_reserve()
            finally:
                self._writing.release()

    def _look_before_commit(self, writer: Connection, *, needs_room: bool) -> Space:
        space = self._measure(writer)
        self._borrows = space.lends_spare
        self._allowance = 0 if space.is_full or space.lends_spare else STEP_BYTES
        if space.is_full and needs_room:
            self._note_failure()
            raise full_or_failing(NO_ROOM)
        if space.has_made_room and not space.is_tight:
            writer.run("PRAGMA user_version = 0")
        return space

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
            offload(connection.raw.commit, urgent=True)
        else:
            connection.raw.execute("COMMIT")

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

    def _note_failure(self) -> None:
        self._failing_until = time.monotonic() + FAILURE_SECONDS

    def _translate(self, error: sqlite3.Error) -> StoreError:
        match _code(error):
            case sqlite3.SQLITE_CONSTRAINT:
                return Conflict(str(error))
            case sqlite3.SQLITE_FULL | sqlite3.SQLITE_IOERR:
                self._note_failure()
                return full_or_failing(error)
            case sqlite3.SQLITE_BUSY | sqlite3.SQLITE_LOCKED | sqlite3.SQLITE_PROTOCOL:
                return StoreUnavailable("the database is locked")
            case _:
                return StoreError(f"{self._path.name}: {error}")


def _code(error: sqlite3.Error) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF
