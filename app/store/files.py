"""The files that a session's turns announced, by their path inside its workspace."""

from .database import Sql


def announce(sql: Sql, session_id: str, agent: str, path: str, at: int) -> None:
    sql.run(
        "INSERT INTO files (session_id, agent, path, at) VALUES (?, ?, ?, ?)"
        " ON CONFLICT (session_id, agent, path) DO UPDATE SET at = excluded.at",
        *(session_id, agent, path, at),
    )


def workspace_of(sql: Sql, owner: str, agent: str, path: str) -> str | None:
    """Where that user's turns with that agent last wrote such a file."""
    rows = sql.run(
        "SELECT directory FROM files JOIN sessions ON sessions.id = session_id"
        " WHERE path = ? AND files.agent = ? AND owner = ? ORDER BY at DESC LIMIT 1",
        *(path, agent, owner),
    )
    return rows[0][0] if rows else None
