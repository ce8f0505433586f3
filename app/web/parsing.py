"""Reads a request's body and query into models, forgiving what real clients send."""

import json
from typing import Annotated, Any, TypeVar

import orjson
from flask import request
from pydantic import BaseModel, ConfigDict, Field, ValidationError
from werkzeug.exceptions import RequestEntityTooLarge

from ..engine.journal.stored_events import plain
from ..settings import Settings
from .connection import Connection
from .problems import Fault, Malformed, Problem

M = TypeVar("M", bound=BaseModel)

FAULTS_SHOWN = 10
#: This is larger than any list's length, and small enough for every database to accept.
LARGEST_NUMBER = 2**31 - 1

Limit = Annotated[int, Field(ge=1, le=LARGEST_NUMBER)]
Offset = Annotated[int, Field(ge=0, le=LARGEST_NUMBER)]


class Body(BaseModel):
    """Types are not converted, unknown fields are ignored, and `null` means absent."""

    model_config = ConfigDict(strict=True)


class Query(BaseModel):
    """An empty parameter means absent."""


def read_query(model: type[M]) -> M:
    given = request.args.items() if request.query_string else ()
    return _validate(model, {name: value for name, value in given if value}, "query")


def read_body(model: type[M], settings: Settings, connection: Connection) -> M:
    """Parse the body as JSON whatever its `Content-Type`, since `curl -d` and `sendBeacon` set another."""
    value = _parse(_receive(settings.max_body_bytes, connection), settings.max_json_depth)
    if isinstance(value, dict):
        value = {name: item for name, item in value.items() if item is not None}
    return _validate(model, value, "body")


def _receive(limit: int, connection: Connection) -> bytes:
    # Allow one extra byte to detect a body that is too large: Werkzeug silently truncates a chunked body at
    # its limit.
    request.max_content_length = limit + 1
    try:
        with connection.impatient():
            data = request.get_data()
        if len(data) <= limit:
            return data
    except RequestEntityTooLarge:
        pass
    raise Problem(413, f"The body is larger than {limit} bytes (max_body_bytes)")


def _parse(data: bytes, depth: int) -> Any:
    too_deep = f"The JSON is nested more than {depth} levels deep (max_json_depth)"
    try:
        try:
            value = orjson.loads(data)
        except orjson.JSONDecodeError:
            # The slower parser also takes a byte-order mark, UTF-16, and half a surrogate pair.
            text = data.decode(json.detect_encoding(data), "surrogatepass")
            value = plain(json.loads(text)) if text.strip() else {}
    except RecursionError:
        raise _unreadable(too_deep) from None
    except UnicodeDecodeError as error:
        raise _unreadable(f"Not UTF-8 or UTF-16 text, at byte {error.start}") from None
    except ValueError as error:
        raise _unreadable(f"Not valid JSON: {error}") from None
    if data.count(b"[") + data.count(b"{") > depth and _deeper_than(depth, value):
        raise _unreadable(too_deep)
    return value


def _deeper_than(depth: int, value: Any) -> bool:
    level = [value] if isinstance(value, dict | list) else []
    for _ in range(depth):
        children = (each.values() if type(each) is dict else each for each in level)
        level = [child for group in children for child in group if type(child) is dict or type(child) is list]
    return bool(level)


def _unreadable(reason: str) -> Malformed:
    return Malformed([{"type": "json_invalid", "loc": ["body"], "msg": reason}])


def _validate(model: type[M], value: Any, place: str) -> M:
    try:
        return model.model_validate(value)
    except ValidationError as error:
        faults: list[Fault] = []
        for found in error.errors(include_url=False, include_input=False)[:FAULTS_SHOWN]:
            reason = found["msg"].removeprefix("Value error, ")
            if found["type"] == "model_type":  # pydantic's own words would name our class
                reason = "Input should be a JSON object"
            faults.append({"type": found["type"], "loc": [place, *found["loc"]], "msg": reason})
        raise Malformed(faults) from None
