"""Reads a request's body and query into models, forgiving what real clients send."""

import json
import re
from contextlib import suppress
from typing import Annotated, Any, ClassVar, TypeVar

import orjson
from flask import request
from pydantic import BaseModel, ConfigDict, Field, ValidationError
from werkzeug.exceptions import RequestEntityTooLarge

from ..adapters.reading.json_size import more_values_than
from ..engine.attachments.uploads import amount
from ..engine.journal.stored_events import plain
from ..settings import Settings
from .bodies import Receive
from .problems import Fault, Malformed, Problem

M = TypeVar("M", bound=BaseModel)
B = TypeVar("B", bound="Body")

FAULTS_SHOWN = 10
#: This is larger than any list's length, and small enough for every database to accept.
LARGEST_NUMBER = 2**31 - 1
LONGEST_NAME = 1000
#: For a conversation that a request brings. It is limited because it is all stored in one transaction.
MAX_MESSAGES = 4096
MAX_PARTS = 10_000

Limit = Annotated[int, Field(ge=1, le=LARGEST_NUMBER)]
Offset = Annotated[int, Field(ge=0, le=LARGEST_NUMBER)]
#: An id, or the name of an agent, a model or a project.
Name = Annotated[str, Field(max_length=LONGEST_NAME)]
#: A message. The engine applies `max_prompt_characters`, and no setting can admit more than a database holds.
Prose = Annotated[str, Field(max_length=10**9, description="At most `max_prompt_characters` long")]
#: A file inside a request, or its address. The limit on the body applies first.
FileText = Annotated[str, Field(max_length=10**9)]


class Body(BaseModel):
    """Types are not converted, unknown fields are ignored, and `null` means absent."""

    model_config = ConfigDict(strict=True)
    #: The fields in which `null` has a meaning of its own.
    nullable: ClassVar[tuple[str, ...]] = ()
    #: The keys, at any depth, whose values are inline files. These do not count against `max_body_bytes`.
    file_fields: ClassVar[tuple[str, ...]] = ()


class Query(BaseModel):
    """An empty parameter means absent."""


def read_query(model: type[M]) -> M:
    given = request.args.items() if request.query_string else ()
    return _validate(model, {name: value for name, value in given if value}, "query")


def read_body(model: type[B], settings: Settings, receive: Receive) -> B:
    """Parse the body as JSON whatever its `Content-Type`, since `curl -d` and `sendBeacon` set another."""
    value = _parse(_receive(model.file_fields, settings, receive), settings)
    if isinstance(value, dict):
        value = {name: item for name, item in value.items() if item is not None or name in model.nullable}
    return _validate(model, value, "body")


def _receive(file_fields: tuple[str, ...], settings: Settings, receive: Receive) -> bytes:
    limit = settings.max_body_bytes
    for_files = settings.max_attachment_bytes * 4 // 3 if file_fields and settings.max_attachments else 0
    # Allow one extra byte to detect a body that is too large: Werkzeug silently truncates a chunked body at
    # its limit.
    with suppress(RequestEntityTooLarge):
        receive(limit + for_files + 1)
        data = request.get_data()
        if len(data) > limit and for_files:
            for_files = min(for_files, _bytes_in(file_fields, data))
        if len(data) <= limit + for_files:
            return data
    files = f", beside {amount(settings.max_attachment_bytes)} for all its files (max_attachment_bytes)"
    raise Problem(413, f"The body is larger than {limit} bytes (max_body_bytes){files if for_files else ''}")


def _bytes_in(fields: tuple[str, ...], data: bytes) -> int:
    """The size of the strings under these keys, found without parsing a body that may be too large."""
    pattern = rf'"(?:{"|".join(fields)})"\s*:\s*"[^"]{{100,}}'.encode()
    return sum(found.end() - found.start() for found in re.finditer(pattern, data))


def _parse(data: bytes, settings: Settings) -> Any:
    depth = settings.max_json_depth
    too_deep = f"The JSON is nested more than {depth} levels deep (max_json_depth)"
    try:
        # Clients also send a byte-order mark, or UTF-16.
        if (encoding := json.detect_encoding(data)) != "utf-8":
            data = data.decode(encoding, "surrogatepass").encode(errors="surrogatepass")
        if more_values_than(limit := settings.max_json_values, data):
            raise _unreadable(f"The JSON holds more than {limit} values (max_json_values)")
        try:
            value = orjson.loads(data)
        except orjson.JSONDecodeError:
            # The slower parser also takes half a surrogate pair.
            text = data.decode(errors="surrogatepass")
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
