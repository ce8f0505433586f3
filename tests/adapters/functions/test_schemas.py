"""Schemas that OpenAI accepts, and that a server which follows no `$ref` still understands."""

import json
from enum import Enum
from typing import Annotated, Literal

import jsonschema
import pytest
from pydantic import BaseModel, Field, create_model


class Size(Enum):
    """A shirt's size."""

    S = "s"
    L = "l"


class Shirt(BaseModel):
    kind: Literal["shirt"]
    size: Size = Field(description="As on the label")
    #: Fields may have the names of a schema's keywords.
    items: tuple[int, int] = (1, 2)
    discriminator: dict = {"type": "array", "prefixItems": []}


class Hat(BaseModel):
    kind: Literal["hat"]


class Folder(BaseModel):
    size: Size
    folders: list["Folder"] = []


@pytest.mark.parametrize(
    ("annotation", "items", "fits", "misfits"),
    [
        (tuple[float, float], {"type": "number"}, [1.5, 2], [1.5, 2, 3]),
        (tuple[str, int], {"anyOf": [{"type": "string"}, {"type": "integer"}]}, ["a", 1], [1, "a"]),
        (tuple[()], {}, [], [1]),
    ],
)
def test_a_tuple_is_an_array_with_items(call, taking, annotation, items, fits, misfits):
    schema = call(taking(annotation)).schema["properties"]["value"]

    assert schema["items"] == items
    assert [jsonschema.Draft202012Validator(schema).is_valid(each) for each in (fits, misfits)] == [
        True,
        False,
    ]


def test_enums_and_models_are_spelt_out_where_they_are_used(call, taking):
    schema = call(taking(list[Annotated[Shirt | Hat, Field(discriminator="kind")]])).schema

    assert "$" not in json.dumps(schema)
    size, items, discriminator = list(
        schema["properties"]["value"]["items"]["oneOf"][0]["properties"].values()
    )[1:]
    assert (size["type"], size["enum"], size["description"]) == ("string", ["s", "l"], "As on the label")
    assert items["items"] == {"type": "integer"}
    assert discriminator["default"] == {"type": "array", "prefixItems": []}


def test_a_recursive_model_is_spelt_out_once_and_then_refers_to_itself(call, taking):
    deep = {"value": {"size": "s", "folders": [{"size": "s", "folders": [{"size": "l"}]}]}}

    called = call(taking(Folder), deep)

    assert called.schema["properties"]["value"]["properties"]["size"]["enum"] == ["s", "l"]
    assert (list(called.schema["$defs"]), called.result.failed) == (["Folder"], False)
    validator = jsonschema.Draft202012Validator(called.schema)
    assert validator.is_valid(deep)
    assert not validator.is_valid(json.loads(json.dumps(deep).replace('"l"', '"xl"')))


def test_models_that_all_refer_to_each_other_keep_a_small_schema(call, taking):
    names = [f"Node{number}" for number in range(12)]
    models = {
        name: create_model(name, **{to.lower(): (f"{to} | None", None) for to in names}) for name in names
    }
    models["Node0"].model_rebuild(_types_namespace=models)

    schema = call(taking(models["Node0"])).schema

    assert schema["properties"]["value"]["type"] == "object"
    assert len(json.dumps(schema)) < 20_000
