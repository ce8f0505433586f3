"""Workers. A row is a lease on all of a worker's turns, renewed by incrementing its heartbeat, `beat`."""

from dataclasses import dataclass

from .database import Sql
from .table import Table


@dataclass(slots=True)
class WorkerRow:
    id: str
    #: Equal for processes that can see each other's `pid`.
    machine: str
    pid: int
    beat: int = 0
    #: It takes no turns from others, because it is shutting down or is only a guest.
    draining: bool = False
    viewers: int = 0


table = Table("workers", WorkerRow)
insert = table.insert


def everyone(sql: Sql) -> list[WorkerRow]:
    return table.all(sql, "ORDER BY id")


def has_lease(sql: Sql, worker: str) -> bool:
    return bool(sql.run("SELECT 1 FROM workers WHERE id = ?", worker))


def takes_turns(sql: Sql, worker: str) -> bool:
    return bool(sql.run("SELECT 1 FROM workers WHERE id = ? AND draining = 0", worker))


def renew(sql: Sql, worker: str, *, draining: bool, viewers: int) -> bool:
    """False if the lease is gone."""
    statement = "UPDATE workers SET beat = beat + 1, draining = ?, viewers = ? WHERE id = ? RETURNING 1"
    return bool(sql.run(statement, int(draining), viewers, worker))


def evict(sql: Sql, worker: WorkerRow) -> bool:
    """Delete a worker's lease, unless the worker has renewed it since this row was read."""
    return bool(sql.run("DELETE FROM workers WHERE id = ? AND beat = ? RETURNING 1", worker.id, worker.beat))


def delete(sql: Sql, worker: str) -> None:
    sql.run("DELETE FROM workers WHERE id = ?", worker)
