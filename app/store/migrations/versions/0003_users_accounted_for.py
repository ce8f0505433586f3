"""Adds the ledger of usage, reports for `after_turn`, and the traces that runtimes keep of a user.

The ledger and the traces are filled from the sessions that exist.
"""

import json
from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

ROWS_PER_READ = 1000
COUNTS = ("input", "output", "reasoning", "cache_read", "cache_write")


def upgrade() -> None:
    op.add_column("turns", sa.Column("reported", sa.BigInteger, nullable=False, server_default=sa.text("0")))
    op.add_column("turns", sa.Column("tally", sa.Text, nullable=False, server_default="{}"))
    op.create_table(
        "reports",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
        sa.Column("owner", sa.Text, nullable=False),
        sa.Column("worker", sa.Text),
        sa.Column("attempts", sa.BigInteger, nullable=False),
        sa.Column("due_at", sa.BigInteger, nullable=False),
        sa.Column("answer", sa.Text, nullable=False),
        sqlite_autoincrement=True,
    )
    ledger = op.create_table(
        "ledger",
        sa.Column("owner", sa.Text, primary_key=True),
        *(sa.Column(name, sa.BigInteger, primary_key=True) for name in ("at", "turn_id")),
        sa.Column("agent", sa.Text, nullable=False),
        *(sa.Column(name, sa.BigInteger, nullable=False) for name in (*COUNTS, "estimated")),
        sa.Column("cost", sa.Double, nullable=False),
        sa.Column("model", sa.Text),
        sqlite_with_rowid=False,
    )
    traces = op.create_table(
        "traces",
        *(sa.Column(name, sa.Text, primary_key=True) for name in ("owner", "agent", "session")),
        sqlite_with_rowid=False,
    )
    fill(ledger, traces)


def fill(ledger: sa.Table, traces: sa.Table) -> None:
    connection = op.get_bind()
    states = connection.execute(sa.text("SELECT owner, agent, state FROM sessions WHERE state != '{}'"))
    known = {(owner, agent, session_in(state)) for owner, agent, state in states}
    for page in answers():
        entries = []
        for _, owner, at, turn_id, text, state in page:
            details = json.loads(text)
            known.add((owner, details["agent"], session_in(state)))
            turn = {"owner": owner, "at": at, "turn_id": turn_id, "agent": details["agent"]}
            entries.append(turn | columns_of(details["usage"]))
        connection.execute(ledger.insert(), entries)
    rows = [
        {"owner": owner, "agent": agent, "session": session} for owner, agent, session in known if session
    ]
    if rows:
        connection.execute(traces.insert(), rows)


def answers() -> Iterator[list[Any]]:
    read = sa.text(
        "SELECT serial, owner, messages.created_at, turn_id, details, messages.state FROM messages"
        " JOIN sessions ON sessions.id = session_id"
        " WHERE serial > :after AND details != '{}' AND turn_id IS NOT NULL ORDER BY serial LIMIT :rows"
    )
    after = 0
    while page := list(op.get_bind().execute(read, {"after": after, "rows": ROWS_PER_READ})):
        yield page
        after = page[-1][0]


def session_in(state: str) -> str | None:
    session = json.loads(state).get("session")
    return session if isinstance(session, str) and "\0" not in session else None


def columns_of(usage: dict[str, Any]) -> dict[str, Any]:
    counts = {name: min(int(usage.get(name) or 0), 2**48) for name in (*COUNTS, "estimated")}
    model = str(usage.get("model") or "").replace("\0", "")
    return counts | {"cost": float(usage.get("cost") or 0), "model": model or None}
