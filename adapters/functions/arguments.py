"""Reads a model's arguments: mends the slips that have one meaning, and refuses a number that is in doubt."""

import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError, create_model
from pydantic.json_schema import GenerateJsonSchema

from ..reading.json_values import Json
from ..reading.numbers import UNSAFE_INTEGER, from_doubles, parse_exactly, storable
from .schemas import definitions_of, self_contained

NOT_AN_OBJECT = "Invalid arguments: they must be one JSON object."
MAY_BE_ROUNDED = (
    "A number of this size may be rounded on its way, so the tool did not run. Call it again with all of the"
    " number's original digits in quotes, as a string"
)

#: This allows parameter names that pydantic reserves, such as `schema` and `json`.
_PREFIX = "arg_"
#: Two types besides JSON Schema's own.
_ANY, _DECIMAL = "any", "decimal"

Place = tuple[str | int, ...]


class InvalidArguments(Exception):
    """Its message tells the model what to correct."""

    def __init__(self, *problems: tuple[Place, str]) -> None:
        listed = (f"{'.'.join(map(str, place))}: {problem}" for place, problem in problems)
        super().__init__(f"Invalid arguments: {'; '.join(listed)}")


def as_object(arguments: object) -> Json | None:
    """A call's arguments, parsed or as text. None if they are not one JSON object."""
    while isinstance(arguments, str):  # some models encode them twice
        try:
            arguments = parse_exactly(arguments.strip() or "null")
        except ValueError:
            return None
        if arguments is None:
            return {}
    return arguments if isinstance(arguments, dict) else None


def rounding_problem(arguments: Json) -> str | None:
    """What to tell the model, if a program that holds numbers as doubles may have changed one of these."""
    try:
        _Expected([True], {}).read(from_doubles(arguments))
    except InvalidArguments as problem:
        return str(problem)
    return None


class Parameters:
    """Those of a function's parameters that the model fills."""

    def __init__(self, title: str, declared: Mapping[str, tuple[Any, Any]]) -> None:
        """`declared` has each one's annotation and its default, which is `...` if it has none."""
        fields: dict[str, Any] = {
            _PREFIX + name: (Annotated[annotation, Field(alias=name)], default)
            for name, (annotation, default) in declared.items()
        }
        self._model: type[BaseModel] = create_model(title, __config__=ConfigDict(extra="forbid"), **fields)
        self.schema = self_contained(self._model.model_json_schema())
        marked = self._model.model_json_schema(schema_generator=_MarkingDecimals)
        self._expected = _Expected([marked], definitions_of(marked))

    def validate(self, arguments: Json) -> tuple[dict[str, Any], Json]:
        """The function's keywords, and the arguments as the user is to approve them.

        This runs the operator's validators, so it may raise anything besides `InvalidArguments`.
        """
        given = self._expected.read(arguments)
        written = storable(given)  # a copy, since a validator may change its input
        try:
            valid = self._model.model_validate(given)
        except ValidationError as error:
            raise InvalidArguments(*((each["loc"], each["msg"]) for each in error.errors())) from error
        keywords = {name.removeprefix(_PREFIX): value for name, value in valid}
        return keywords, storable(_as_used(written, keywords))


def _as_used(written: Any, used: Any) -> object:
    """What the model wrote, but with each number or text as validation left it.

    An object that a validator made is not shown, because it may hold more than the user may see.
    """
    match written, used:
        case dict(), BaseModel():
            fields = type(used).model_fields.items()
            return _as_used(written, {field.alias or name: getattr(used, name) for name, field in fields})
        case dict(), dict():
            return {key: _as_used(item, used.get(key, item)) for key, item in written.items()}
        case list(), list() | tuple() if len(written) == len(used):
            return list(map(_as_used, written, used))
        case _ if type(used) in (bool, int, float, Decimal, str) and str(used) != str(written):
            return used
        case _:
            return written


class _MarkingDecimals(GenerateJsonSchema):
    """In JSON Schema, a `Decimal` looks like a `float | str`."""

    def decimal_schema(self, schema: object) -> Json:
        return {"type": _DECIMAL}


class _Expected:
    """What one place in the arguments takes: a value of any one of some schemas."""

    def __init__(self, schemas: Iterable[Json | bool], definitions: Mapping[str, Json]) -> None:
        self._definitions = definitions
        self._options = list(self._alternatives(schemas))
        self._types = {option["type"] for option in self._options} or {_ANY}

    def read(self, value: object, place: Place = ()) -> Any:
        if isinstance(value, str) and self._types.isdisjoint(("string", _DECIMAL, _ANY)):
            value = self._unquoted(value)
        match value:
            case dict():
                return dict(self._fields(value, place))
            case list():
                return [self._item(at).read(item, (*place, at)) for at, item in enumerate(value)]
            case float() | Decimal():
                if not self._keeps(value):
                    raise InvalidArguments((place, MAY_BE_ROUNDED))
                return value if _DECIMAL in self._types else float(value)
            case _:
                return value

    def _unquoted(self, text: str) -> object:
        with suppress(ValueError):
            match value := parse_exactly(text):
                case None:
                    return None
                case list() if "array" in self._types:
                    return value
                case dict() if "object" in self._types:
                    return value
                # We ask for these in quotes, which a strict `int` or a `Literal` would not take.
                case int() if "integer" in self._types and abs(value) >= UNSAFE_INTEGER:
                    return value
        return text

    def _keeps(self, number: float | Decimal) -> bool:
        """Whether the function gets the number that the model wrote, or has asked only for a float."""
        is_exact, is_small = isinstance(number, Decimal), abs(float(number)) < UNSAFE_INTEGER
        is_short = len(Decimal(str(number)).normalize().as_tuple().digits) <= sys.float_info.dig
        if _DECIMAL in self._types:
            return is_exact or (is_small and is_short)
        if "number" in self._types and self._types.isdisjoint(("integer", _ANY)):
            return True
        return is_small or (is_exact and is_short and not self._types.isdisjoint(("number", _ANY)))

    def _fields(self, value: Json, place: Place) -> Iterator[tuple[str, object]]:
        for key, item in value.items():
            field = self._field(key)
            item = field.read(item, (*place, key))
            if not (item is None and field._types.isdisjoint(("null", _ANY)) and self._has_default(key)):
                yield key, item

    def _has_default(self, key: str) -> bool:
        return any(
            key in option.get("properties", ()) and key not in option.get("required", ())
            for option in self._options
        )

    def _field(self, key: str) -> "_Expected":
        schemas = (
            option.get("properties", {}).get(key, option.get("additionalProperties", True))
            for option in self._options
            if option["type"] in ("object", _ANY)
        )
        return _Expected(schemas, self._definitions)

    def _item(self, at: int) -> "_Expected":
        schemas = (
            places[at] if at < len(places := option.get("prefixItems", ())) else option.get("items", True)
            for option in self._options
            if option["type"] in ("array", _ANY)
        )
        return _Expected(schemas, self._definitions)

    def _alternatives(self, schemas: Iterable[Json | bool]) -> Iterator[Json]:
        """The schemas without references and unions, so that each has one `type`."""
        for schema in schemas:
            match schema:
                case {"$ref": str(name)} if name in self._definitions:
                    yield from self._alternatives([self._definitions[name]])
                case {"anyOf": list(options)} | {"oneOf": list(options)}:
                    yield from self._alternatives(options)
                case dict({"type": list(types)}):
                    yield from (schema | {"type": each} for each in types)
                case dict():
                    yield {"type": _ANY} | schema
                case True:
                    yield {"type": _ANY}
