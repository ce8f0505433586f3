"""Metrics' running totals, which every worker adds to."""

from collections.abc import Mapping

from .database import Sql

#: By name and label.
Totals = Mapping[tuple[str, str], float]


def add(sql: Sql, amounts: Totals) -> None:
    for (name, label), amount in sorted(amounts.items()):  # one order, or two workers could deadlock
        sql.run(
            "INSERT INTO counters (name, label, total) VALUES (?, ?, ?)"
            " ON CONFLICT (name, label) DO UPDATE SET total = counters.total + excluded.total",
            *(name, label, amount),
        )


def totals(sql: Sql) -> Totals:
    return {(name, label): total for name, label, total in sql.run("SELECT name, label, total FROM counters")}
