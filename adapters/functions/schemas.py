"""Rewrites pydantic's JSON Schema into the part of it that every model server understands.

OpenAI refuses an array that has no `items`, and Ollama drops the type that a `$ref` stands for.
"""

from collections.abc import Callable
from typing import Any

from ..reading.json_values import Json

DEFINITIONS = "#/$defs/"

#: The keywords that hold one schema, a list of them, or a table of them. All others hold data.
_ONE = ("items", "additionalProperties", "propertyNames", "contentSchema", "not")
_LIST = ("anyOf", "oneOf", "allOf", "prefixItems")
_TABLE = ("properties", "patternProperties")


def self_contained(root: Json) -> Json:
    """The schema with its references inlined. Only those between recursive definitions remain."""
    definitions = definitions_of(root)
    references = {name: _references(definition) for name, definition in definitions.items()}
    recursive = [name for name in definitions if name in _reachable(name, references)]

    def inline(schema: Json, *, in_recursion: bool) -> Json:
        name = schema.get("$ref")
        if name in definitions and not (in_recursion and name in recursive):
            whole = definitions[name] | _without(schema, "$ref")
            return inline(whole, in_recursion=in_recursion or name in recursive)
        # A discriminator only names the references again.
        schema = _without(schema, "$defs", "discriminator")
        return _with_items(_with_parts(schema, lambda part: inline(part, in_recursion=in_recursion)))

    kept = {
        name.removeprefix(DEFINITIONS): inline(definitions[name], in_recursion=True) for name in recursive
    }
    return inline(root, in_recursion=False) | ({"$defs": kept} if kept else {})


def definitions_of(root: Json) -> dict[str, Json]:
    """Each definition, by the `$ref` that names it."""
    return {DEFINITIONS + name: definition for name, definition in root.get("$defs", {}).items()}


def _with_items(schema: Json) -> Json:
    if schema.get("type") != "array" or "items" in schema:
        return schema
    places = schema.get("prefixItems", [])
    kinds = [kind for at, kind in enumerate(places) if kind not in places[:at]]
    if len(kinds) > 1:
        return schema | {"items": {"anyOf": kinds}}
    return _without(schema, "prefixItems") | {"items": kinds[0] if kinds else {}}


def _with_parts(schema: Json, change: Callable[[Json], Any]) -> Json:
    def changed(part: object) -> object:
        return change(part) if isinstance(part, dict) else part  # `true` and `false` are schemas too

    return (
        schema
        | {key: changed(schema[key]) for key in _ONE if key in schema}
        | {key: list(map(changed, schema[key])) for key in _LIST if key in schema}
        | {
            key: {name: changed(part) for name, part in schema[key].items()}
            for key in _TABLE
            if key in schema
        }
    )


def _references(schema: Json) -> set[str]:
    found = {schema["$ref"]} if "$ref" in schema else set()
    _with_parts(schema, lambda part: found.update(_references(part)))
    return found


def _reachable(name: str, references: dict[str, set[str]]) -> set[str]:
    found: set[str] = set()
    pending = [name]
    while pending:
        new = references.get(pending.pop(), set()) - found
        found |= new
        pending += new
    return found


def _without(schema: Json, *keys: str) -> Json:
    return {key: value for key, value in schema.items() if key not in keys}
