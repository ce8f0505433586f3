"""What the queries need from a database, and the ways in which it fails."""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager
from itertools import chain
from typing import TYPE_CHECKING, Any, Protocol

from .signals import Signals

if TYPE_CHECKING:
    import sqlalchemy

Row = tuple[Any, ...]

UNSTORABLE = re.compile("[\0\ud800-\udfff]")


def storable(parameters: Row) -> list[Any]:
    """A text column holds neither NUL nor half a surrogate pair. Messages are JSON, which escapes NUL."""
    return [
        UNSTORABLE.sub("\ufffd", value)
        if type(value) is str and ("\0" in value or not value.isascii())
        else value
        for value in parameters
    ]


def insert_all(statement: str, rows: Sequence[Row]) -> tuple[str, Row]:
    """One statement, with its parameters, that does what an `INSERT ... VALUES (...)` does for each row."""
    if len(rows) == 1:
        return statement, rows[0]
    more = f", {statement.partition(' VALUES ')[2]}" * (len(rows) - 1)
    return statement + more, tuple(chain.from_iterable(rows))


class StoreError(Exception):
    """The database cannot be used as it is."""


class StoreUnavailable(StoreError):
    """The database is locked, restarting or unreachable. A commit that fails this way may have succeeded."""


class StoreFull(StoreUnavailable):
    """The database's disk is full."""


class Unsuitable(StoreError):
    """Turnwire cannot work with this database, and has left it untouched. The message gives the fix."""


class Conflict(StoreError):
    """A constraint refused the write: another worker got there first."""


class Sql(Protocol):
    """Statements are written with `?` for parameters, and may end in `FOR UPDATE`."""

    def run(self, statement: str, *parameters: Any) -> list[Row]: ...


class Transaction(Sql, Protocol):
    def lock(self, name: str) -> None:
        """Hold a lock on something that has no row, until the transaction ends. Lock any rows first."""


class Database(ABC):
    #: Distinguishes this database from any other that a process on this machine may be using.
    name: str
    #: The product and its version.
    version: str
    #: How an operator keeps our tables apart from another application's.
    keeping_apart: str

    @abstractmethod
    def run(self, statement: str, *parameters: Any) -> list[Row]:
        """One quick read."""

    def scan(self, statement: str, *parameters: Any) -> list[Row]:
        """One read that may take long."""
        return self.run(statement, *parameters)

    def within(self, timeout: float) -> Sql:
        """A reader for callers that can wait at most `timeout` for an unavailable database."""
        return self

    @abstractmethod
    def transaction(
        self,
        timeout: float | None = None,
        *,
        vital: bool = False,
        durable: bool = True,
        use_reserve: bool = False,
    ) -> AbstractContextManager[Transaction]:
        """Commit on leaving the block. Wait for nothing else inside it.

        A `durable` transaction then calls `sync`, with its locks released. Turn that off where a stream would
        wait. A `vital` one, like `write_many`, waits neither for that nor behind ordinary requests for a
        connection. One that may `use_reserve` works on a full disk, so it must delete more than it adds.
        """

    @abstractmethod
    def write_many(self, statement: str, rows: Sequence[Row]) -> None:
        """An `INSERT ... VALUES (...)` for each row of numbers and bytes, all in one commit."""

    def sync(self) -> None:  # noqa: B027
        """Wait until a power cut can undo nothing that any worker has committed so far."""

    @abstractmethod
    def check(self) -> None:
        """Raise `StoreFull` if there is no room to write, or another `StoreError` if reading fails."""

    @abstractmethod
    def has_table(self, name: str) -> bool: ...

    @abstractmethod
    def taken_names(self) -> set[str]:
        """The names that a new table cannot have."""

    def take_over(self) -> None:  # noqa: B027
        """Make the lasting changes that we need, now that the database is known to be ours to change."""

    @abstractmethod
    def altering(self) -> AbstractContextManager["sqlalchemy.Connection"]:
        """A transaction for changing the schema, which one process holds at a time."""

    @abstractmethod
    def signals(self, worker: str) -> Signals: ...

    @abstractmethod
    def is_backed_up(self) -> bool:
        """Whether callers would have to queue for a connection or a lock."""

    def maintain(self) -> None:  # noqa: B027
        """Upkeep, which every worker calls every few seconds."""

    def purge(self) -> bool:
        """Remove the last copies of deleted rows from the database's files. False if that has to wait."""
        return True

    @abstractmethod
    def close(self) -> None: ...
