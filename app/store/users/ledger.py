"""The ledger: what each turn has used. Only erasing its user removes a row."""

from collections.abc import Iterator

from ...adapters import Usage
from ...adapters.events import TOKEN_KINDS
from ..database import Sql

COLUMNS = ", ".join([*TOKEN_KINDS, "cost", "model", "estimated"])
SUMS = ", ".join(f"coalesce(sum({name}), 0)" for name in (*TOKEN_KINDS, "cost", "estimated"))


def add(sql: Sql, owner: str, at: int, turn_id: int, agent: str, usage: Usage) -> None:
    sql.run(
        f"INSERT INTO ledger (owner, at, turn_id, agent, {COLUMNS}) VALUES ({', '.join('?' * 12)})",
        *(owner, at, turn_id, agent),
        *(getattr(usage, name) for name in TOKEN_KINDS),
        *(usage.cost, usage.model, int(usage.estimated)),
    )


def total(sql: Sql, owner: str, since: int) -> Usage:
    [(*counts, cost, estimates)] = sql.run(
        f"SELECT {SUMS} FROM ledger WHERE owner = ? AND at >= ?", owner, since
    )
    named = dict(zip(TOKEN_KINDS, map(int, counts), strict=True))
    return Usage(**named, cost=float(cost), model=None, estimated=bool(estimates))


def entries(sql: Sql, owner: str) -> Iterator[tuple[int, str, Usage]]:
    """When each turn ended, its agent and its usage, the oldest first."""
    statement = f"SELECT at, agent, {COLUMNS} FROM ledger WHERE owner = ? ORDER BY at, turn_id"
    for at, agent, *values in sql.run(statement, owner):
        usage = Usage(*values)
        usage.estimated = bool(usage.estimated)
        yield at, agent, usage
