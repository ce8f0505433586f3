"""Ties each trace to its session, and adds the fences that hold a user's requests off during an erasure.

The traces of stored sessions are filled from the states that their runtimes left.
"""

import json
from collections.abc import Iterator
from itertools import islice
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"

ROWS_PER_READ = 1000


def upgrade() -> None:
    traces()
    op.create_table(
        "fences",
        sa.Column("user_hash", sa.Text, primary_key=True),
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("worker", sa.Text),
        sa.Column("until", sa.BigInteger, nullable=False),
    )
    add_partial_index("sessions", "deleted", ["id"], "deleted = 1")


def traces() -> None:
    op.create_table(
        "session_traces",
        *(sa.Column(name, sa.Text, primary_key=True) for name in ("owner", "agent", "session")),
        sa.Column("session_id", sa.Text, primary_key=True, server_default=""),
        *(
            sa.Column(name, sa.BigInteger, nullable=False, server_default="0")
            for name in ("in_home", "attempts")
        ),
        sa.Column("due_at", sa.BigInteger),
        sqlite_with_rowid=False,
    )
    # A release noted only the sessions that were stored outside a user's own home.
    noted = "SELECT 1 FROM traces WHERE owner = :owner AND agent = :agent AND session = :session"
    insert = sa.text(
        "INSERT INTO session_traces (owner, agent, session, session_id, in_home)"
        f" VALUES (:owner, :agent, :session, :session_id, CASE WHEN EXISTS ({noted}) THEN 0 ELSE 1 END)"
        " ON CONFLICT DO NOTHING"
    )
    found = in_states()
    while rows := list(islice(found, ROWS_PER_READ)):
        op.get_bind().execute(insert, rows)
    op.execute(
        "INSERT INTO session_traces (owner, agent, session) SELECT owner, agent, session FROM traces"
        " WHERE NOT EXISTS (SELECT 1 FROM session_traces AS tied"
        " WHERE (tied.owner, tied.agent, tied.session) = (traces.owner, traces.agent, traces.session))"
    )
    op.drop_table("traces")
    op.rename_table("session_traces", "traces")
    op.create_index("traces_by_session", "traces", ["session_id"])
    add_partial_index("traces", "due", ["due_at"], "due_at IS NOT NULL")


def in_states() -> Iterator[dict[str, str]]:
    """Each runtime's session that the state of a session, or of one of its answers, names."""
    sessions = "SELECT id, owner, id, agent, state FROM sessions WHERE state != '{}' AND id > :after"
    answers = (
        "SELECT serial, owner, session_id, details, messages.state FROM messages"
        " JOIN sessions ON sessions.id = session_id WHERE messages.state != '{}' AND serial > :after"
    )
    for _, owner, session_id, agent, state in every(sessions, ""):
        yield from named_in(state, owner=owner, session_id=session_id, agent=agent)
    for _, owner, session_id, details, state in every(answers, 0):
        yield from named_in(state, owner=owner, session_id=session_id, agent=json.loads(details)["agent"])


def every(query: str, after: object) -> Iterator[Any]:
    """The query's rows, in the order of their first column. `after` is lower than every value there."""
    read = sa.text(f"{query} ORDER BY 1 LIMIT {ROWS_PER_READ}")
    while rows := op.get_bind().execute(read, {"after": after}).all():
        yield from rows
        after = rows[-1][0]


def named_in(state: str, **trace: str) -> Iterator[dict[str, str]]:
    if isinstance(session := json.loads(state).get("session"), str) and session and "\0" not in session:
        yield trace | {"session": session}


def add_partial_index(table: str, name: str, columns: list[str], where: str) -> None:
    condition = sa.text(where)
    op.create_index(f"{table}_{name}", table, columns, sqlite_where=condition, postgresql_where=condition)
