"""The files that a session's turns announced, by their path inside its workspace."""

from dataclasses import dataclass

from .database import Sql
from .messages import TURNS_FROM
from .table import Table


@dataclass(slots=True)
class Announced:
    session_id: str
    owner: str
    agent: str
    path: str
    turn_id: int | None
    at: int
    #: Identifies the version of the file that was announced. It is empty if that is not known, and None in
    #: rows from schema 0001.
    stamp: str | None
    #: Whether another user's turn may have written the file since.
    exposed: bool = False


table = Table("files", Announced)


def announce(sql: Sql, file: Announced) -> None:
    """If two users announce the same version of a file, nobody can tell whose it is."""
    if file.stamp and sql.run(
        "UPDATE files SET stamp = '', exposed = 1 WHERE path = ? AND stamp = ? AND owner != ? RETURNING 1",
        *(file.path, file.stamp, file.owner),
    ):
        file.stamp, file.exposed = "", True
    statement = "DELETE FROM files WHERE session_id = ? AND agent = ? AND path = ?"
    sql.run(statement, file.session_id, file.agent, file.path)
    table.insert(sql, file)


def latest(sql: Sql, owner: str, agent: str, path: str) -> Announced | None:
    clauses = "WHERE path = ? AND agent = ? AND owner = ? ORDER BY at DESC LIMIT 1"
    return table.one(sql, clauses, path, agent, owner)


def in_session(sql: Sql, session_id: str) -> list[Announced]:
    return table.all(sql, "WHERE session_id = ? ORDER BY at, path", session_id)


def reread(sql: Sql, file: Announced) -> Announced | None:
    clauses = "WHERE session_id = ? AND agent = ? AND path = ?"
    return table.one(sql, clauses, file.session_id, file.agent, file.path)


def expose_others(sql: Sql, owner: str) -> None:
    """Note that a turn of this user ran, and may have written any other user's file."""
    # Unlike `!=`, two ranges can use the index.
    sql.run(
        "UPDATE files SET exposed = 1 WHERE (exposed = 0 AND owner < ?) OR (exposed = 0 AND owner > ?)",
        owner,
        owner,
    )


def delete_from(sql: Sql, session_id: str, position: int) -> None:
    """Forget the files of the turns that wrote the session's messages from `position` on."""
    statement = f"DELETE FROM files WHERE session_id = ? AND turn_id IN ({TURNS_FROM})"
    sql.run(statement, session_id, session_id, position)
