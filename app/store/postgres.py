"""PostgreSQL through psycopg 3. Import it only after gevent has patched: psycopg looks once."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import psycopg
from psycopg_pool import ConnectionPool

from .database import Conflict, Database, Row, Sql, StoreError, StoreFull, StoreUnavailable
from .postgres_signals import NotifySignals
from .signals import Signals

if TYPE_CHECKING:
    import sqlalchemy

SCHEMA_LOCK = int.from_bytes(b"turnwire")

# The pool logs every failed attempt to reconnect; the engine reports an outage once.
logging.getLogger("psycopg.pool").setLevel(logging.ERROR)


@lru_cache(maxsize=512)
def _with_placeholders(statement: str) -> bytes:
    return statement.replace("%", "%%").replace("?", "%s").encode()


class Connection:
    def __init__(self, raw: psycopg.Connection[Row]) -> None:
        self.raw = raw

    def run(self, statement: str, *parameters: Any) -> list[Row]:
        # Text columns cannot hold NUL. What people said is stored as JSON, which escapes it.
        values = [value.replace("\0", "\ufffd") if type(value) is str else value for value in parameters]
        cursor = self.raw.execute(_with_placeholders(statement), values)
        return cursor.fetchall() if cursor.rownumber is not None else []


class Postgres(Database):
    def __init__(self, url: str, timeout: float, pool_size: int) -> None:
        self._url = url
        self._timeout = timeout
        try:
            with self._connect() as first:  # the pool would hide why it cannot connect
                self.name = f"{first.info.host}:{first.info.port}/{first.info.dbname}"
        except psycopg.Error as error:
            raise StoreUnavailable(f"cannot connect to PostgreSQL: {error}") from error
        self._pool = self._new_pool(pool_size)

    def run(self, statement: str, *parameters: Any) -> list[Row]:
        with self._borrow(self._timeout, statement, parameters) as (_, rows):
            return rows

    @contextmanager
    def transaction(self, timeout: float | None = None) -> Iterator[Sql]:
        with self._borrow(timeout or self._timeout, "BEGIN", ()) as (connection, _):
            try:
                if timeout:
                    connection.run(f"SET LOCAL lock_timeout = {int(timeout * 1000)}")
                yield connection
            except BaseException:
                if not connection.raw.closed:
                    connection.raw.rollback()
                raise
            connection.raw.commit()

    def write_many(self, statement: str, rows: Sequence[Row]) -> None:
        head, _, values = statement.partition(" VALUES ")
        with self.transaction() as sql:
            for start in range(0, len(rows), 200):
                some = rows[start : start + 200]
                flat = (value for row in some for value in row)
                sql.run(f"{head} VALUES {', '.join([values] * len(some))}", *flat)

    def has_table(self, name: str) -> bool:
        return self.run("SELECT to_regclass(?)", name)[0][0] is not None

    @contextmanager
    def altering(self) -> Iterator["sqlalchemy.Connection"]:
        import sqlalchemy

        engine = sqlalchemy.create_engine(
            "postgresql+psycopg://", creator=lambda: psycopg.connect(self._url), poolclass=sqlalchemy.NullPool
        )
        with engine.begin() as connection:
            connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({SCHEMA_LOCK})")
            yield connection

    def signals(self, worker: str) -> Signals:
        return NotifySignals(self, self._connect, worker)

    def close(self) -> None:
        self._pool.close(timeout=1)

    def _connection_options(self) -> dict[str, Any]:
        seconds = max(2, int(self._timeout))
        return {"autocommit": True, "connect_timeout": seconds, "keepalives_idle": seconds}

    def _connect(self) -> psycopg.Connection[Row]:
        return psycopg.connect(self._url, **self._connection_options())

    def _new_pool(self, size: int) -> ConnectionPool[psycopg.Connection[Row]]:
        def configure(connection: psycopg.Connection[Row]) -> None:
            # A frozen worker must not keep its row locks, nor a waiting one its connection.
            limit = int(self._timeout * 1000)
            connection.execute(
                f"SET idle_in_transaction_session_timeout = {limit}; SET lock_timeout = {limit}".encode()
            )

        # A short reconnect_timeout keeps the pool's back-off from outlasting the outage.
        return ConnectionPool(
            self._url,
            kwargs=self._connection_options(),
            configure=configure,
            min_size=1,
            max_size=size,
            reconnect_timeout=2,
            open=True,
        )

    @contextmanager
    def _borrow(
        self, timeout: float, statement: str, parameters: Row
    ) -> Iterator[tuple[Connection, list[Row]]]:
        """Take a connection and run its first statement, passing over those that a restart broke."""
        try:
            for attempts_left in range(self._pool.max_size, -1, -1):
                connection = Connection(self._pool.getconn(timeout))
                try:
                    try:
                        rows = connection.run(statement, *parameters)
                    except psycopg.Error:
                        if connection.raw.closed and attempts_left:
                            continue
                        raise
                    yield connection, rows
                    return
                finally:
                    self._pool.putconn(connection.raw)
        except psycopg.Error as error:
            raise _translate(error) from error


def _translate(error: psycopg.Error) -> StoreError:
    reason = error.diag.message_primary or str(error)  # the details would quote the row
    match error:
        case psycopg.IntegrityError() | psycopg.errors.DeadlockDetected():
            return Conflict(reason)
        case psycopg.errors.DiskFull():
            return StoreFull(f"the database's disk is full ({reason})")
        case (
            psycopg.OperationalError()
            | psycopg.errors.IdleInTransactionSessionTimeout()
            | psycopg.errors.ReadOnlySqlTransaction()
        ):
            return StoreUnavailable(f"the database does not answer ({reason})")
        case _:
            return StoreError(reason)
