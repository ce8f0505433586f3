"""Turns what a function returned into text for the model."""

import logging
from collections.abc import Iterator, KeysView, Mapping, ValuesView
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter
from pydantic_core import to_json, to_jsonable_python

from ...concurrency import breathe
from ..events import File
from ..reading.json_values import mend
from ..turn import Turn

log = logging.getLogger(__package__)

#: The work between two chances for other greenlets to run.
SLICE_VALUES = 5_000

_ANYTHING: TypeAdapter[Any] = TypeAdapter(Any)


@dataclass(slots=True)
class FunctionResult:
    """What the model is told of a call."""

    output: str
    failed: bool = False
    file: File | None = None


def is_orm_row(value: object) -> bool:
    """SQLAlchemy's rows have the first attribute, and Django's and peewee's the second."""
    return hasattr(type(value), "__mapper__") or hasattr(type(value), "_meta")


def result_of(tool: str, value: object, turn: Turn) -> FunctionResult:
    """Never a failure: the function has run, and a model that is told otherwise would run it again."""
    try:
        match value:
            case File(path):
                shown = Path(path).name if turn.home else path  # a customer sees no server path
                return FunctionResult(f"Wrote {shown}", file=File(mend(str(path))))
            case str():
                return FunctionResult(value)
            case _:
                return FunctionResult(_as_json(tool, value))
    except Exception as error:
        log.warning("The tool %s returned a value whose encoding raised %s", tool, type(error).__name__)
        return FunctionResult("[The tool ran, but its result cannot be shown.]")


def _as_json(tool: str, result: object) -> str:
    encoder = _Encoder()
    text = to_json(encoder.convert(result), fallback=encoder.convert_unknown).decode()
    if not (types := ", ".join(sorted(encoder.left_out))):
        return text
    log.warning(
        "The tool %s returned values that have no JSON form, so the model did not get them: %s. Return dicts,"
        " lists, dataclasses or pydantic models instead",
        tool,
        types,
    )
    return f"{text}\n[The tool ran, but values of these types in its result cannot be shown: {types}]"


class _Encoder:
    def __init__(self) -> None:
        #: The names of the types that had no JSON form.
        self.left_out: set[str] = set()
        self._steps = count(1)

    def convert(self, value: object) -> object:
        """pydantic would give up on a whole result for one value, and has no hook for bytes."""
        if not next(self._steps) % SLICE_VALUES:
            breathe()
        match value:
            case None | int() | float():
                return value
            case str():
                return mend(value)
            case Mapping():
                return {key: self.convert(item) for key, item in value.items()}
            case list() | tuple() | set() | frozenset() | range() | KeysView() | ValuesView() | Iterator():
                return list(map(self.convert, value))
        try:
            return to_jsonable_python(value, fallback=self.convert_unknown)
        except UnicodeDecodeError:
            if isinstance(value, bytes | bytearray):
                return self._leave_out(bytes)
            return self.convert(_ANYTHING.dump_python(value, by_alias=True))  # a model or a dataclass

    def convert_unknown(self, value: object) -> object:
        # The results of SQLAlchemy's queries have these two forms.
        if isinstance(value, Mapping):
            return self.convert(value)
        if callable(as_dict := getattr(value, "_asdict", None)):
            return self.convert(as_dict())
        # A sum of money or a lazy translation has a text of its own. A `repr` only names an object.
        if is_orm_row(value) or type(value).__str__ is object.__str__:
            return self._leave_out(type(value))
        return mend(str(value))

    def _leave_out(self, kind: type) -> str:
        self.left_out.add(kind.__name__)
        return f"[not shown: {kind.__name__}]"
