"""Adds what keeps a session's key from being used again, the sizes of messages, and the app's own prompts."""

import hashlib
import re

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"

ROWS_PER_READ = 1000


def upgrade() -> None:
    add_number("sessions", "unlisted")
    keys()
    sizes()
    add_number("turns", "hidden")
    add_number("messages", "hidden")
    add_partial_index("messages", "hidden", ["session_id", "position"], "hidden = 1")
    op.add_column("approvals", sa.Column("reason", sa.Text, nullable=False, server_default=""))


def keys() -> None:
    used = op.create_table(
        "used_session_keys",
        sa.Column("checksum", sa.BigInteger, primary_key=True, autoincrement=False),
        sqlite_with_rowid=False,
    )
    op.add_column("sessions", sa.Column("chosen_id", sa.Text))
    connection, after = op.get_bind(), ""
    read = sa.text("SELECT id, minted, deleted FROM sessions WHERE id > :after ORDER BY id LIMIT :rows")
    while rows := connection.execute(read, {"after": after, "rows": ROWS_PER_READ}).all():
        connection.execute(used.insert(), [{"checksum": checksum(key)} for key, _, _ in rows])
        if chosen := [
            {"key": key, "chosen": re.sub(r"~[0-9a-f]{32}$", "", key)}
            for key, minted, deleted in rows
            if not (minted or deleted)
        ]:
            connection.execute(sa.text("UPDATE sessions SET chosen_id = :chosen WHERE id = :key"), chosen)
        after = rows[-1][0]
    # A user could get two sessions with one id, while another user's was being deleted. Each keeps its key.
    op.execute(
        "UPDATE sessions SET chosen_id = NULL WHERE chosen_id != id AND EXISTS"
        " (SELECT 1 FROM sessions AS twin WHERE twin.id = sessions.chosen_id AND twin.owner = sessions.owner)"
    )
    add_partial_index(
        "sessions", "by_chosen_id", ["owner", "chosen_id"], "chosen_id IS NOT NULL", unique=True
    )


def checksum(key: str) -> int:
    return int.from_bytes(hashlib.sha256(key.encode()).digest()[:8], signed=True)


def sizes() -> None:
    size = "length(CAST({} AS BLOB))" if op.get_bind().dialect.name == "sqlite" else "octet_length({})"
    add_number("messages", "size")
    op.execute(
        f"UPDATE messages SET size = 256 + {' + '.join(map(size.format, ('parts', 'search', 'details')))}"
    )
    op.create_index("messages_sizes", "messages", ["session_id", "position", "size"])
    add_number("sessions", "size")
    op.execute(
        f"UPDATE sessions SET size = {size.format('metadata')}"
        " + (SELECT coalesce(sum(size), 0) FROM messages WHERE session_id = sessions.id)"
    )
    op.create_index("sessions_sizes", "sessions", ["owner", "unlisted", "size"])


def add_number(table: str, name: str) -> None:
    op.add_column(table, sa.Column(name, sa.BigInteger, nullable=False, server_default=sa.text("0")))


def add_partial_index(table: str, name: str, columns: list[str], where: str, *, unique: bool = False) -> None:
    condition = sa.text(where)
    op.create_index(
        f"{table}_{name}", table, columns, unique=unique, sqlite_where=condition, postgresql_where=condition
    )
