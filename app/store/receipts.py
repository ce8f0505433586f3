"""Receipts: which turn each idempotency key started. A receipt outlives its turn and its session."""

from dataclasses import dataclass

from .database import Sql
from .table import Table


@dataclass(slots=True)
class Receipt:
    key: str
    owner: str
    #: A hash of what the prompt asked for.
    digest: str
    agent: str
    stream_id: str
    session_id: str
    expires_at: int


table = Table("receipts", Receipt)


def get(sql: Sql, owner: str, key: str, now: int) -> Receipt | None:
    return table.one(sql, "WHERE owner = ? AND key = ? AND expires_at >= ?", owner, key, now)


def keep(sql: Sql, receipt: Receipt, now: int) -> None:
    """Raises `Conflict` if the key has a receipt that has not expired."""
    statement = "DELETE FROM receipts WHERE owner = ? AND key = ? AND expires_at < ?"
    sql.run(statement, receipt.owner, receipt.key, now)
    table.insert(sql, receipt)
