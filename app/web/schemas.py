"""JSON Schemas for the types of all routes, made in one go so that they share their definitions."""

from collections.abc import Mapping
from typing import Any, NotRequired, get_args, get_origin

from pydantic import TypeAdapter
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaMode

Json = dict[str, Any]


class Untitled(GenerateJsonSchema):
    """A title on each field would only repeat its name."""

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


class Schemas:
    """Each schema that it hands out is empty until `generate` fills it."""

    def __init__(self) -> None:
        self._wanted: list[tuple[Json, JsonSchemaMode, Any]] = []

    def request(self, kind: Any) -> Json:
        return self._want("validation", kind)

    def answer(self, kind: Any) -> Json:
        return self._want("serialization", kind)

    def fields(self, kinds: Mapping[str, Any]) -> Json:
        """The schema of an object that is given as a mapping of field types, not as a class."""
        optional = {
            name: get_args(kind)[0] for name, kind in kinds.items() if get_origin(kind) is NotRequired
        }
        return {
            "type": "object",
            "properties": {name: self.answer(kind) for name, kind in {**kinds, **optional}.items()},
            "required": [name for name in kinds if name not in optional],
        }

    def generate(self) -> dict[str, Json]:
        """Returns the definitions that the schemas refer to."""
        made, shared = TypeAdapter.json_schemas(
            [(number, mode, TypeAdapter(kind)) for number, (_, mode, kind) in enumerate(self._wanted)],
            ref_template="#/components/schemas/{model}",
            schema_generator=Untitled,
        )
        for (number, _), schema in made.items():
            self._wanted[number][0].update(schema)
        return dict(shared["$defs"])

    def _want(self, mode: JsonSchemaMode, kind: Any) -> Json:
        schema: Json = {}
        self._wanted.append((schema, mode, kind))
        return schema
