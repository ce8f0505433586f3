"""PostgreSQL through psycopg 3. Import this after gevent has patched: psycopg checks only at import."""

import logging
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import psycopg
from psycopg_pool import ConnectionPool

from ..database import (
    Conflict,
    Database,
    Row,
    Sql,
    StoreError,
    StoreFull,
    StoreUnavailable,
    Transaction,
    Unsuitable,
    insert_all,
    storable,
)
from ..signals import Signals
from . import schema
from .room import Room
from .signals import NotifySignals

if TYPE_CHECKING:
    import sqlalchemy

SCHEMA_LOCK = int.from_bytes(b"turnwire")
ROWS_PER_INSERT = 500
#: The reserved connections: one for the journal and one for the lease.
VITAL_CONNECTIONS = 2

Pool = ConnectionPool[psycopg.Connection[Row]]

# The pool logs every failed attempt to reconnect; the engine reports an outage once.
logging.getLogger("psycopg.pool").setLevel(logging.ERROR)


@lru_cache(maxsize=512)
def _with_placeholders(statement: str) -> bytes:
    return statement.replace("%", "%%").replace("?", "%s").encode()


class Connection:
    def __init__(self, raw: psycopg.Connection[Row]) -> None:
        self.raw = raw

    def run(self, statement: str, *parameters: Any) -> list[Row]:
        cursor = self.raw.execute(_with_placeholders(statement), storable(parameters))
        return cursor.fetchall() if cursor.rownumber is not None else []

    def lock(self, name: str) -> None:
        self.run("SELECT pg_advisory_xact_lock(hashtextextended(?, 0))", f"turnwire {name}")


class Deleter(Connection):
    """Runs a write again with the reserve released, if the disk is too full for it."""

    def __init__(self, raw: psycopg.Connection[Row], room: Room) -> None:
        super().__init__(raw)
        self._room = room

    def run(self, statement: str, *parameters: Any) -> list[Row]:
        if statement.startswith(("INSERT", "UPDATE")):
            try:
                with self.raw.transaction():  # a savepoint
                    return super().run(statement, *parameters)
            except psycopg.errors.DiskFull as error:
                self._room.release_reserve(_translate(error))
        return super().run(statement, *parameters)


@dataclass(slots=True)
class Reader:
    pool: Pool
    timeout: float

    def run(self, statement: str, *parameters: Any) -> list[Row]:
        with _borrow(self.pool, self.timeout, statement, parameters) as (_, rows):
            return rows


class Postgres(Database):
    keeping_apart = (
        "Give Turnwire a database of its own, or a schema: run CREATE SCHEMA turnwire, and end database_url"
        " with ?options=-csearch_path%3Dturnwire"
    )

    def __init__(self, url: str, timeout: float, pool_size: int) -> None:
        self._url = url
        self._timeout = timeout
        self._room = Room(self)
        try:
            self._options = schema.Options.of(url)
            # The pool would hide why it cannot connect.
            with self._connect_bare() as first, self._connect_bare() as second:
                _refuse_shared_sessions(first, second)
                self._options.apply(first)
                self._check_schema(first, second)
                [(current,)] = first.execute("SELECT current_schema()")
                # A channel belongs to the whole database, and another schema's turns have the same ids.
                self._channel = f"turnwire_{zlib.crc32(current.encode())}"
                self.name = f"{first.info.host}:{first.info.port}/{first.info.dbname}/{current}"
                self.version = f"PostgreSQL {first.info.parameter_status('server_version')}"
                encoding = first.info.parameter_status("server_encoding")
        except psycopg.Error as error:
            raise _refusal(error) from None  # the message about a malformed URL would quote the password
        if encoding != "UTF8":
            raise Unsuitable(f"the database's encoding is {encoding}; create it with ENCODING 'UTF8'")
        self._pool = self._new_pool(pool_size)
        self._vital = self._new_pool(VITAL_CONNECTIONS)

    def run(self, statement: str, *parameters: Any) -> list[Row]:
        return self.within(self._timeout).run(statement, *parameters)

    def within(self, timeout: float) -> Sql:
        return Reader(self._pool, min(timeout, self._timeout))

    @contextmanager
    def transaction(
        self,
        timeout: float | None = None,
        *,
        vital: bool = False,
        durable: bool = True,
        use_reserve: bool = False,
    ) -> Iterator[Transaction]:
        """PostgreSQL makes every commit durable by itself."""
        pool = self._vital if vital else self._pool
        with self._room.watched(), _borrow(pool, timeout or self._timeout, "BEGIN", ()) as (connection, _):
            try:
                if timeout:
                    connection.run(f"SET LOCAL lock_timeout = {int(timeout * 1000)}")
                yield Deleter(connection.raw, self._room) if use_reserve else connection
            except BaseException:
                if not connection.raw.closed:
                    connection.raw.rollback()
                raise
            connection.raw.commit()

    def write_many(self, statement: str, rows: Sequence[Row]) -> None:
        if len(rows) <= ROWS_PER_INSERT:  # a lone statement commits itself, which saves two round trips
            with self._room.watched(), _borrow(self._vital, self._timeout, *insert_all(statement, rows)):
                return
        with self.transaction(vital=True) as sql:
            for start in range(0, len(rows), ROWS_PER_INSERT):
                insert, values = insert_all(statement, rows[start : start + ROWS_PER_INSERT])
                sql.run(insert, *values)

    def check(self) -> None:
        self.run("SELECT 1 FROM sessions LIMIT 1")
        self._room.check()

    def maintain(self) -> None:
        self._room.maintain()

    def has_table(self, name: str) -> bool:
        return self.run("SELECT to_regclass(?)", name)[0][0] is not None

    def taken_names(self) -> set[str]:
        rows = self.run(
            "SELECT relname FROM pg_class JOIN pg_namespace AS space ON space.oid = relnamespace"
            " WHERE nspname = current_schema()"
        )
        return {name for (name,) in rows}

    @contextmanager
    def altering(self) -> Iterator["sqlalchemy.Connection"]:
        import sqlalchemy

        engine = sqlalchemy.create_engine(
            "postgresql+psycopg://",
            creator=lambda: self._connect(autocommit=False),
            poolclass=sqlalchemy.NullPool,
        )
        with engine.execution_options(isolation_level="READ COMMITTED").begin() as connection:
            connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({SCHEMA_LOCK})")
            yield connection

    def signals(self, worker: str) -> Signals:
        return NotifySignals(self, self._connect, self._channel, worker)

    def is_backed_up(self) -> bool:
        return self._pool.get_stats()["requests_waiting"] > 0

    def close(self) -> None:
        self._pool.close(timeout=1)
        self._vital.close(timeout=1)

    def _connection_options(self) -> dict[str, Any]:
        seconds = max(2, int(self._timeout))
        return {
            "autocommit": True,
            "options": self._options.rest,
            "client_encoding": "utf8",
            "fallback_application_name": "turnwire",
            "connect_timeout": seconds,
            # Without these, a query to a machine that has vanished waits for a quarter of an hour.
            "keepalives_idle": seconds,
            "keepalives_interval": 1,
            "tcp_user_timeout": 2000 * seconds,
        }

    def _connect_bare(self, **options: Any) -> psycopg.Connection[Row]:
        return psycopg.connect(self._url, **self._connection_options() | options)

    def _connect(self, *, autocommit: bool = True) -> psycopg.Connection[Row]:
        connection = self._connect_bare()
        try:
            self._options.apply(connection)
            connection.autocommit = autocommit
        except BaseException:
            connection.close()
            raise
        return connection

    def _check_schema(self, ours: psycopg.Connection[Row], bare: psycopg.Connection[Row]) -> None:
        """Before the tables are created, make sure that this is the place, and that they are in no other."""
        if schema.home(ours):
            return
        if (path := self._options.settings.get("search_path")) and schema.home(bare):
            try:
                as_given = self._connect_bare(options=None)
            except psycopg.OperationalError as error:
                if not _is_refused_parameter(error):
                    raise
            else:
                with as_given:
                    schema.refuse_stranded(as_given, path)
        schema.refuse_missing(ours)

    def _new_pool(self, size: int) -> Pool:
        def configure(connection: psycopg.Connection[Row]) -> None:
            self._options.apply(connection)
            # These timeouts keep a frozen worker from holding row locks, and a worker that waits for a lock
            # from holding its connection for ever.
            limit = int(self._timeout * 1000)
            connection.execute(
                f"SET idle_in_transaction_session_timeout = {limit}; SET lock_timeout = {limit};"
                "SET default_transaction_isolation = 'read committed'".encode()
            )

        # The pool's back-off would delay reconnecting after an outage. So the pool gives up quickly, and
        # `check` starts a new attempt.
        return ConnectionPool(
            self._url,
            kwargs=self._connection_options(),
            configure=configure,
            min_size=1,
            max_size=size,
            reconnect_timeout=0.5,
            reconnect_failed=lambda pool: pool.check(),
            open=True,
        )


def _refusal(error: psycopg.Error) -> StoreError:
    """Why the database could not be opened."""
    if _is_refused_parameter(error):
        return Unsuitable(f"the connection pooler refuses a part of database_url, so remove it: {error}")
    if isinstance(error, psycopg.OperationalError):
        return StoreUnavailable(f"cannot connect to PostgreSQL: {error}")
    if error.sqlstate:
        return Unsuitable(f"PostgreSQL refuses the options of database_url: {error.diag.message_primary}")
    return StoreError("database_url is not a valid PostgreSQL URL")


def _is_refused_parameter(error: psycopg.Error) -> bool:
    """An error while connecting has no SQLSTATE. These are PgBouncer's words."""
    return "unsupported startup parameter" in str(error)


def _refuse_shared_sessions(first: psycopg.Connection[Row], second: psycopg.Connection[Row]) -> None:
    """Prepared statements, SET and LISTEN all need a server process that is one connection's alone.

    A pooler in transaction mode gives itself away: it lends both connections the same process, or one of
    them several. Each asks a few times in a row, since a pooler may lend its processes in turn.
    """
    mine, theirs = (
        {connection.execute("SELECT pg_backend_pid()", prepare=False).fetchone() for _ in range(4)}
        for connection in (first, second)
    )
    if mine == theirs or len(mine) > 1 or len(theirs) > 1:
        raise Unsuitable(
            "database_url leads to a connection pooler in transaction or statement mode, which would mix up"
            " Turnwire's queries. Connect to PostgreSQL directly, or use the pooler's session mode"
            " (pool_mode = session in PgBouncer)"
        )


@contextmanager
def _borrow(
    pool: Pool, timeout: float, statement: str, parameters: Row
) -> Iterator[tuple[Connection, list[Row]]]:
    """Take a connection and run its first statement, skipping connections that a restart broke."""
    try:
        for attempts_left in range(pool.max_size, -1, -1):
            connection = Connection(pool.getconn(timeout))
            try:
                try:
                    rows = connection.run(statement, *parameters)
                except psycopg.Error:
                    if connection.raw.closed and attempts_left:
                        continue
                    raise
                yield connection, rows
                return
            except psycopg.errors.ReadOnlySqlTransaction:
                connection.raw.close()  # after a failover, a new connection finds the new primary
                raise
            finally:
                pool.putconn(connection.raw)
    except psycopg.Error as error:
        raise _translate(error) from error


def _translate(error: psycopg.Error) -> StoreError:
    reason = error.diag.message_primary or str(error)  # the details would quote the row
    match error:
        case psycopg.IntegrityError() | psycopg.errors.DeadlockDetected():
            return Conflict(reason)
        case psycopg.errors.DiskFull():
            return StoreFull(f"the database's disk is full ({reason})")
        case psycopg.errors.ProgramLimitExceeded():  # an OperationalError, but one that waiting cannot cure
            return StoreError(reason)
        case (
            psycopg.OperationalError()
            | psycopg.errors.IdleInTransactionSessionTimeout()
            | psycopg.errors.ReadOnlySqlTransaction()
        ):
            return StoreUnavailable(f"the database does not answer ({reason})")
        case _:
            return StoreError(reason)
