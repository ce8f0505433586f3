"""The first schema. The record classes say what the columns mean.

Times are Unix milliseconds, flags are 0 or 1, and JSON is text. Large columns come last, since
SQLite reads a row from its start.
"""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

Column = sa.Column[Any]


def text(name: str, *, nullable: bool = False, **options: Any) -> Column:
    return sa.Column(name, sa.Text, nullable=nullable, **options)


def number(name: str, *, nullable: bool = False, **options: Any) -> Column:
    return sa.Column(name, sa.BigInteger, nullable=nullable, autoincrement=False, **options)


def serial(name: str) -> Column:
    return sa.Column(name, sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True)


def of_session(**options: Any) -> Column:
    owner = sa.ForeignKey("sessions.id", ondelete="CASCADE")
    return sa.Column("session_id", sa.Text, owner, nullable=False, **options)


def of_turn() -> Column:
    return sa.Column(
        "turn_id", sa.BigInteger, sa.ForeignKey("turns.id", ondelete="CASCADE"), primary_key=True
    )


def index(table: str, name: str, *columns: str, where: str | None = None, unique: bool = False) -> None:
    condition = sa.text(where) if where else None
    op.create_index(
        f"{table}_{name}", table, columns, unique=unique, sqlite_where=condition, postgresql_where=condition
    )


def upgrade() -> None:
    conversations()
    turns()
    access()
    op.create_table(
        "workers",
        text("id", primary_key=True),
        text("machine"),
        *map(number, ("pid", "beat", "draining", "viewers")),
    )
    op.create_table(
        "counters",
        text("name", primary_key=True),
        text("label", primary_key=True),
        sa.Column("total", sa.Double, nullable=False),
    )


def conversations() -> None:
    op.create_table(
        "sessions",
        text("id", primary_key=True),
        *map(text, ("owner", "agent", "directory", "title", "status", "mode")),
        *(text(name, nullable=True) for name in ("alias", "project", "execution_mode", "model")),
        *map(number, ("temporary", "pinned", "message_count", "seen", "rewound", "created_at", "updated_at")),
        number("warm_turn", nullable=True),
        text("warm_worker", nullable=True),
        *map(text, ("usage", "state", "metadata")),
    )
    index("sessions", "by_update", "owner", "updated_at", "id", where="temporary = 0")
    index("sessions", "by_alias", "owner", "alias", where="alias IS NOT NULL", unique=True)
    index("sessions", "human", "owner", "agent", where="mode = 'human'")

    op.create_table(
        "messages",
        serial("serial"),
        text("id"),
        of_session(),
        number("position"),
        text("role"),
        number("turn_id", nullable=True),
        number("created_at"),
        *map(text, ("details", "state", "search", "parts")),
        sqlite_autoincrement=True,
    )
    index("messages", "by_position", "session_id", "position", unique=True)

    op.create_table("adoptions", text("id", primary_key=True))

    op.create_table(
        "files",
        of_session(primary_key=True),
        text("agent", primary_key=True),
        text("path", primary_key=True),
        number("at"),
    )
    index("files", "by_path", "path")

    op.create_table(
        "inbox",
        serial("id"),
        text("owner"),
        text("agent"),
        number("turn_id", nullable=True),
        sa.Column("message", sa.LargeBinary, nullable=False),
    )
    index("inbox", "by_owner", "owner", "agent")


def turns() -> None:
    op.create_table(
        "turns",
        serial("id"),
        text("stream_id", unique=True),
        of_session(),
        *map(text, ("owner", "agent", "status", "attention")),
        text("worker", nullable=True),
        number("cancel_requested"),
        number("position", nullable=True),
        number("created_at"),
        number("expires_at", nullable=True),
        text("request"),
        sqlite_autoincrement=True,
    )
    index("turns", "by_session", "session_id", "expires_at")
    index("turns", "by_expiry", "expires_at", "worker")
    index("turns", "one_running", "session_id", where="status = 'running'", unique=True)

    op.create_table(
        "journal",
        of_turn(),
        number("first", primary_key=True),
        number("last"),
        sa.Column("events", sa.LargeBinary, nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "approvals",
        of_turn(),
        text("call_id", primary_key=True),
        text("kind"),
        text("response", nullable=True),
    )
    op.create_table(
        "receipts",
        text("owner", primary_key=True),
        text("key", primary_key=True),
        text("digest"),
        text("stream_id"),
        text("session_id"),
        number("expires_at", index=True),
    )


def access() -> None:
    op.create_table(
        "keys",
        text("id", primary_key=True),
        *map(text, ("hash", "name", "plan", "agents")),
        number("rpm"),
        number("created_at"),
        number("revoked_at", nullable=True),
    )
    op.create_table("requests", text("key_id"), number("at"))
    index("requests", "by_key", "key_id", "at")
    op.create_table(
        "tokens",
        text("hash", primary_key=True),
        of_session(index=True),
        text("key_id", nullable=True),
        number("idle_at"),
        number("expires_at", index=True),
    )
