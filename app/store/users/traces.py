"""Traces: the ids of the sessions that runtimes store for a user, so that erasure can find them."""

from collections import defaultdict
from collections.abc import Iterable

from ..database import Sql


def note(sql: Sql, owner: str, agent: str, session: str) -> None:
    statement = "INSERT INTO traces (owner, agent, session) VALUES (?, ?, ?) ON CONFLICT DO NOTHING"
    sql.run(statement, owner, agent, session)


def by_agent(sql: Sql, owner: str) -> dict[str, list[str]]:
    found = defaultdict(list)
    for agent, session in sql.run("SELECT agent, session FROM traces WHERE owner = ?", owner):
        found[agent].append(session)
    return found


def delete(sql: Sql, owner: str, agent: str, sessions: Iterable[str]) -> None:
    for session in sessions:
        sql.run("DELETE FROM traces WHERE owner = ? AND agent = ? AND session = ?", owner, agent, session)
