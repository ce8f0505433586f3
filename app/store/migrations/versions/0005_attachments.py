"""Adds the files that users send, their bytes, and the messages that they came with."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.create_table(
        "attachments",
        sa.Column("id", sa.Text, primary_key=True),
        *(sa.Column(name, sa.Text, nullable=False) for name in ("owner", "agents")),
        *(sa.Column(name, sa.Text, nullable=False) for name in ("name", "media_type", "digest")),
        sa.Column("size", sa.BigInteger, nullable=False),
        sa.Column("expires_at", sa.BigInteger),
    )
    op.create_index("attachments_by_owner", "attachments", ["owner", "digest"])
    op.create_index("attachments_by_expiry", "attachments", ["expires_at"])
    op.create_table(
        "attachment_chunks",
        part_of("attachments", "attachment_id"),
        sa.Column("number", sa.BigInteger, primary_key=True),
        sa.Column("data", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "attachment_uses",
        part_of("sessions", "session_id"),
        sa.Column("message_id", sa.Text, primary_key=True),
        part_of("attachments", "attachment_id"),
        sqlite_with_rowid=False,
    )
    op.create_index("attachment_uses_by_attachment", "attachment_uses", ["attachment_id"])


def part_of(table: str, column: str) -> sa.Column[str]:
    return sa.Column(column, sa.Text, sa.ForeignKey(f"{table}.id", ondelete="CASCADE"), primary_key=True)
