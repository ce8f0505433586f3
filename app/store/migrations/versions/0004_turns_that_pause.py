"""Lets a turn pause between workers, and an approval outlast the worker that asked for it."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    for table, name in ("turns", "continues"), ("turns", "wake_at"), ("approvals", "lapses_at"):
        op.add_column(table, sa.Column(name, sa.BigInteger, nullable=False, server_default=sa.text("0")))
    # Workers poll this index for turns to take, and must not have to read past the parked ones.
    op.drop_index("turns_by_expiry")
    op.create_index("turns_by_expiry", "turns", ["expires_at", "worker", "wake_at"])
    # Nor must a user's prompt have to count its way through everybody's.
    live = sa.text("expires_at IS NULL")
    op.create_index("turns_live", "turns", ["owner", "expires_at"], sqlite_where=live, postgresql_where=live)
