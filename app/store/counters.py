"""Metrics' running totals, which every worker adds to."""

from collections.abc import Mapping

from .database import Sql

#: Each total, keyed by its metric's name and label.
Totals = Mapping[tuple[str, str], float]


def add(sql: Sql, amounts: Totals) -> None:
    # Lock the rows in a fixed order, or two workers could deadlock.
    for (name, label), amount in sorted(amounts.items()):
        sql.run(
            "INSERT INTO counters (name, label, total) VALUES (?, ?, ?)"
            " ON CONFLICT (name, label) DO UPDATE SET total = counters.total + excluded.total",
            *(name, label, amount),
        )


def totals(sql: Sql) -> Totals:
    return {(name, label): total for name, label, total in sql.run("SELECT name, label, total FROM counters")}
