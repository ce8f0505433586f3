"""Moves a dataclass in and out of the table that has a column for each of its fields."""

from collections.abc import Callable, Iterable
from dataclasses import fields
from operator import attrgetter
from typing import Any, Generic, TypeVar, get_origin

import orjson

from .database import Row, Sql

R = TypeVar("R")


def as_json(value: Any) -> str:
    return orjson.dumps(value).decode()


ENCODERS: dict[type, Callable[[Any], Any]] = {dict: as_json, list: as_json, bool: int}


def _columns(values: Iterable[Any]) -> list[Any]:
    return [ENCODERS[type(value)](value) if type(value) in ENCODERS else value for value in values]


class Table(Generic[R]):
    """The first field is the key. If it is `generated`, the database chooses it."""

    def __init__(self, name: str, record: type[R], *, generated: bool = False) -> None:
        declared = fields(record)  # type: ignore[arg-type]
        names = [field.name for field in declared]
        self.name = name
        self.select = f"SELECT {', '.join(names)} FROM {name}"
        self._record = record
        self._key = names[0]
        given = names[generated:]
        self._given_values = attrgetter(*given)
        self._insert = f"INSERT INTO {name} ({', '.join(given)}) VALUES ({', '.join('?' * len(given))})"
        if generated:
            self._insert += f" RETURNING {self._key}"
        self._decoders = [
            (index, bool if field.type is bool else orjson.loads)
            for index, field in enumerate(declared)
            if field.type is bool or get_origin(field.type) in (dict, list)
        ]

    def load(self, row: Row) -> R:
        values = list(row)
        for index, decode in self._decoders:
            values[index] = decode(values[index])
        return self._record(*values)

    def all(self, sql: Sql, clauses: str, *parameters: Any) -> list[R]:
        return [self.load(row) for row in sql.run(f"{self.select} {clauses}", *parameters)]

    def one(self, sql: Sql, clauses: str, *parameters: Any) -> R | None:
        rows = sql.run(f"{self.select} {clauses}", *parameters)
        return self.load(rows[0]) if rows else None

    def insert(self, sql: Sql, record: R) -> R:
        for (key,) in sql.run(self._insert, *_columns(self._given_values(record))):
            setattr(record, self._key, key)
        return record

    def update(self, sql: Sql, record: R, **changes: Any) -> None:
        """Change the row and the record alike."""
        for name, value in changes.items():
            setattr(record, name, value)
        assignments = ", ".join([f"{name} = ?" for name in changes])
        values = _columns(changes.values())
        key = getattr(record, self._key)
        sql.run(f"UPDATE {self.name} SET {assignments} WHERE {self._key} = ?", *values, key)
