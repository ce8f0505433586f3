"""The schema and every query, for SQLite and PostgreSQL alike.

Each module holds one table's record and queries. A query takes a `Sql`: the database itself for a
lone read, or a transaction. Lock a session's row before you change anything that belongs to it.
"""

from . import (
    approvals,
    counters,
    files,
    inbox,
    journal,
    keys,
    messages,
    receipts,
    search,
    session_keys,
    sessions,
    tokens,
    turns,
    workers,
)
from .database import (
    Conflict,
    Database,
    Sql,
    StoreError,
    StoreFull,
    StoreUnavailable,
    Transaction,
    Unsuitable,
)
from .opening import connect, vet
from .scope import Scope
from .signals import Signals
from .users import attachments, ledger, reports, traces

__all__ = [
    "Conflict",
    "Database",
    "Scope",
    "Signals",
    "Sql",
    "StoreError",
    "StoreFull",
    "StoreUnavailable",
    "Transaction",
    "Unsuitable",
    "approvals",
    "attachments",
    "connect",
    "counters",
    "files",
    "inbox",
    "journal",
    "keys",
    "ledger",
    "messages",
    "receipts",
    "reports",
    "search",
    "session_keys",
    "sessions",
    "tokens",
    "traces",
    "turns",
    "vet",
    "workers",
]
