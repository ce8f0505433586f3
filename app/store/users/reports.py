"""Reports: answers that the host's `after_turn` has yet to take. A row is deleted once it has."""

from dataclasses import dataclass
from typing import Any

from ..database import Sql
from ..table import Table


@dataclass(slots=True)
class Report:
    id: int
    owner: str
    #: The worker that last tried to deliver it, or else the one that ran the turn.
    worker: str | None
    attempts: int
    due_at: int
    answer: dict[str, Any]


table = Table("reports", Report, generated=True)
insert = table.insert


def due(sql: Sql, now: int, limit: int, *, only_of: str | None) -> list[tuple[int, int]]:
    """The id and the attempts of the oldest reports whose time has come, or whose worker is gone.

    One that has had several attempts waits for its time even then, since its hook may be what kills workers.
    """
    condition, values = ("worker = ? AND ", [only_of]) if only_of else ("", [])
    return sql.run(
        f"SELECT id, attempts FROM reports WHERE {condition}"
        "(due_at <= ? OR attempts < 4 AND worker NOT IN (SELECT id FROM workers)) ORDER BY id LIMIT ?",
        *(*values, now, limit),
    )


def claim(sql: Sql, report_id: int, attempts: int, worker: str, until: int) -> Report | None:
    """Take a report for one more attempt. None if another worker was quicker."""
    if report := table.one(sql, "WHERE id = ? AND attempts = ? FOR UPDATE", report_id, attempts):
        table.update(sql, report, worker=worker, attempts=attempts + 1, due_at=until)
    return report


def postpone(sql: Sql, report: Report, until: int) -> None:
    sql.run("UPDATE reports SET due_at = ? WHERE id = ? AND attempts = ?", until, report.id, report.attempts)


def delete(sql: Sql, report_id: int) -> None:
    sql.run("DELETE FROM reports WHERE id = ?", report_id)


def move(sql: Sql, old: str, new: str, public_session_id: str | None = None) -> None:
    """Hand a user's reports to another name, or only those of one session."""
    for report in table.all(sql, "WHERE owner = ? FOR UPDATE", old):
        if public_session_id in (None, report.answer["session_id"]):
            table.update(sql, report, owner=new, answer=report.answer | {"user": new})
