"""Reads a model's arguments: mends the slips that have one meaning, and refuses a number that is in doubt."""

import dataclasses
import math
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, RootModel, ValidationError, create_model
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
        case _, RootModel():
            return _as_used(written, used.root)
        case dict(), BaseModel():
            return _model_as_used(written, used)
        case dict(), _ if dataclasses.is_dataclass(used):
            return _as_used(written, fields_of(used))
        case dict(), dict():
            by_text = {str(key): item for key, item in used.items()}
            return {key: _as_used(item, by_text.get(key, item)) for key, item in written.items()}
        case list(), list() | tuple() if len(written) == len(used):
            return list(map(_as_used, written, used))
        case _, float() if not math.isfinite(used):  # JSON would show it as null
            return written
        case _ if type(used) in (bool, int, float, Decimal, str) and str(used) != str(written):
            return used
        case _:
            return written


def _model_as_used(written: Json, model: BaseModel) -> object:
    """A model ignores the keys that it does not know, so the user must not approve those."""
    used, is_traced = dict(model.model_extra or {}), True
    for name, field in type(model).model_fields.items():
        if name in model.model_fields_set:
            keys = field.validation_alias, field.alias, name
            if key := next((key for key in keys if isinstance(key, str) and key in written), None):
                used[key] = getattr(model, name)
            else:  # a validator has filled it, perhaps from any of the other keys
                is_traced = False
    return _as_used({key: item for key, item in written.items() if key in used or not is_traced}, used)


def fields_of(dataclass: Any) -> Json:
    return {field.name: getattr(dataclass, field.name, None) for field in dataclasses.fields(dataclass)}


class _MarkingDecimals(GenerateJsonSchema):
    """In JSON Schema, a `Decimal` looks like a `float | str`."""

    def decimal_schema(self, schema: object) -> Json:
        return {"type": _DECIMAL}


class _Expected:
    """What one place in the arguments takes: a value of any one of some schemas."""

    def __init__(self, schemas: Iterable[Json | bool], definitions: Mapping[str, Json]) -> None:
        self._definitions = definitions
        # The members of a recursive union lead to the same options, which would double at each level.
        self._options: list[Json] = []
        for option in self._alternatives(schemas):
            if option not in self._options:
                self._options.append(option)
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
        schemas: list[Json | bool] = []
        for option in self._options:
            if key in option.get("properties", ()):
                schemas.append(option["properties"][key])
            elif option["type"] in ("object", _ANY):
                # A model ignores a key of another member of its union. A dict takes it.
                others = option.get("additionalProperties", "properties" not in option)
                schemas += option.get("patternProperties", {}).values() or [others]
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
