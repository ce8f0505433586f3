"""Lets a worker's polls of its running turns read an index alone. With thousands, the rows take too long."""

from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.drop_index("turns_by_expiry")
    columns = ["expires_at", "worker", "wake_at", "cancel_requested", "owner"]
    op.create_index("turns_by_expiry", "turns", columns)
