"""The journal: each row holds the events of one turn that were committed together.

The primary key is the turn and the number of the row's first event. The key also fences out a worker that has
lost a turn: the turn's pause or ending takes the next number, so that worker's next write conflicts.
"""

from collections.abc import Sequence

from .database import Database, Sql

#: The turn, the numbers of the first and last event, and a JSON array of the events.
Entry = tuple[int, int, int, bytes]

INSERT = "INSERT INTO journal (turn_id, first, last, events) VALUES (?, ?, ?, ?)"
TURNS_PER_QUERY = 500


def commit(db: Database, entries: Sequence[Entry]) -> None:
    db.write_many(INSERT, entries)


def append(sql: Sql, entry: Entry) -> None:
    sql.run(INSERT, *entry)


def last(sql: Sql, turn_id: int) -> int:
    rows = sql.run("SELECT last FROM journal WHERE turn_id = ? ORDER BY first DESC LIMIT 1", turn_id)
    return rows[0][0] if rows else 0


def lasts(sql: Sql, turn_ids: Sequence[int]) -> dict[int, int]:
    """`last` for each of these turns that still exists."""
    found: dict[int, int] = {}
    for start in range(0, len(turn_ids), TURNS_PER_QUERY):
        some = turn_ids[start : start + TURNS_PER_QUERY]
        rows = sql.run(
            "SELECT id, (SELECT last FROM journal WHERE turn_id = turns.id ORDER BY first DESC LIMIT 1)"
            f" FROM turns WHERE id IN ({', '.join('?' * len(some))})",
            *some,
        )
        found |= {turn_id: last or 0 for turn_id, last in rows}
    return found


def read(sql: Sql, turn_id: int, after: int, span: int) -> list[tuple[int, bytes]]:
    """The first number and the events of each row that holds any of the `span` events after `after`."""
    rows = sql.run(
        "SELECT first, events FROM journal WHERE turn_id = ? AND last > ? AND first <= ?"
        " AND first >= (SELECT coalesce(max(first), 0) FROM journal WHERE turn_id = ? AND first <= ?)"
        " ORDER BY first",
        *(turn_id, after, after + span, turn_id, after + 1),
    )
    return [(first, events) for first, events in rows]


def sizes(sql: Sql, turn_id: int, after: int, limit: int) -> list[tuple[int, int]]:
    """The last number and the bytes of each of the next rows that begin after `after`."""
    rows = sql.run(
        "SELECT last, length(events) FROM journal WHERE turn_id = ? AND first > ? ORDER BY first LIMIT ?",
        *(turn_id, after, limit),
    )
    return [(last, size) for last, size in rows]


def read_all(sql: Sql, turn_id: int) -> list[bytes]:
    return [
        events
        for (events,) in sql.run("SELECT events FROM journal WHERE turn_id = ? ORDER BY first", turn_id)
    ]
