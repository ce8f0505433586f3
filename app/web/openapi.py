"""`/openapi.json`, made from what the routes declare and the models that validate their requests."""

import inspect
import re
from functools import cache
from http import HTTPStatus
from importlib.metadata import version
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

from apispec import APISpec
from flask import Response, current_app, request

from ..engine import errors
from .call import IDEMPOTENCY, Call
from .problems import detail, status_of
from .routing import Operation, Protocol
from .schemas import Json, Schemas, Untitled

#: Matches a variable in a URL rule, with or without its converter.
VARIABLE = re.compile(r"<(?:\w+:)?(\w+)>")

SCHEMES = {
    "bearer": {"type": "http", "scheme": "bearer", "description": "A key from `turnwire keys create`"},
    "apiKey": {"type": "apiKey", "in": "header", "name": "X-API-Key", "description": "The same key"},
    "sessionToken": {"type": "http", "scheme": "bearer", "description": "The token of one session"},
}
ALLOWANCE = {
    "X-RateLimit-Limit": "The turns that this key may start in a minute",
    "X-RateLimit-Remaining": "How many of them are left",
    "X-RateLimit-Reset": "When the oldest stops counting, in Unix seconds",
}
FORM = {
    "type": "object",
    "properties": {"file": {"type": "string", "format": "binary", "minLength": 1}},
    "required": ["file"],
}
RETRY = {"Retry-After": "Seconds to wait"}
#: Why the engine may refuse any prompt.
PROMPT_REFUSALS = (
    errors.Invalid,
    errors.UnknownAgent,
    errors.AgentDisabled,
    errors.SessionNotFound,
    errors.AlreadyRan,
    errors.QueueFull,
)

blueprint = Protocol("openapi", __name__, envelope=detail)


@blueprint.operation("GET", "/openapi.json")
def openapi(call: Call) -> dict[str, Any]:
    """This document."""
    protocols = tuple(each for each in current_app.blueprints.values() if isinstance(each, Protocol))
    base = request.script_root + call.service.url_prefix
    return describe(protocols) | {"servers": [{"url": base or "/"}]}


@cache
def describe(protocols: tuple[Protocol, ...]) -> Json:
    spec, schemas = APISpec("Turnwire", version("turnwire"), "3.1.0"), Schemas()
    paths = [
        (VARIABLE.sub(r"{\1}", operation.rule), method.lower(), _operation(each, operation, method, schemas))
        for each in protocols
        for operation in each.operations
        for method in operation.methods
    ]
    for name, schema in schemas.generate().items():
        spec.components.schema(name, schema)
    for name, scheme in SCHEMES.items():
        spec.components.security_scheme(name, scheme)
    for path, method, described in paths:
        spec.path(path, operations={method: described})
    return spec.to_dict()


def _operation(protocol: Protocol, operation: Operation, method: str, schemas: Schemas) -> Json:
    tag = protocol.name.removeprefix("turnwire_")
    summary, _, description = (inspect.getdoc(operation.view) or "").partition("\n\n")
    suffix = "" if method == operation.methods[0] else f"_{method.lower()}"
    failure = {"application/json": {"schema": schemas.answer(get_type_hints(protocol.envelope)["return"])}}
    contents = _successes(operation, schemas) | dict.fromkeys(_error_statuses(protocol, operation), failure)
    if operation.query or VARIABLE.search(operation.rule):
        contents[414] = {}  # the HTTP server's own answer, in no protocol's envelope
    described: Json = {
        "operationId": f"{tag}_{operation.view.__name__}{suffix}",
        "tags": [tag],
        "summary": summary,
        "description": description,
        "security": [{scheme: []} for scheme in operation.access.schemes],
        "parameters": _parameters(operation),
        "requestBody": _body(operation, schemas),
        "responses": {status: _response(operation, status, content) for status, content in contents.items()},
    }
    return {name: value for name, value in described.items() if value or name == "security"}


def _parameters(operation: Operation) -> list[Json]:
    text = {"schema": {"type": "string"}}
    query = operation.query.model_json_schema(schema_generator=Untitled) if operation.query else {}
    return [
        *({"name": name, "in": "path", **text} for name in VARIABLE.findall(operation.rule)),
        *(
            {"name": name, "in": "query", "required": name in query.get("required", ()), "schema": schema}
            for name, schema in query.get("properties", {}).items()
        ),
        *(
            {"name": name, "in": "header", "description": why, **text}
            for name, why in {**(IDEMPOTENCY if operation.starts_turn else {}), **operation.headers}.items()
        ),
    ]


def _body(operation: Operation, schemas: Schemas) -> Json | None:
    if operation.takes_upload:
        return {"required": True, "content": {"multipart/form-data": {"schema": FORM}}}
    if operation.body is None:
        return None
    required = not {"required", "anyOf"}.isdisjoint(operation.body.model_json_schema())
    return {
        "required": required,
        "content": {"application/json": {"schema": schemas.request(operation.body)}},
    }


def _error_statuses(protocol: Protocol, operation: Operation) -> list[int]:
    """The route's own error statuses, and those of the steps that every request goes through."""
    statuses = {403, 500, 503, *operation.errors}
    if operation.access.schemes:
        statuses |= {401, 429}
    if VARIABLE.search(operation.rule):
        statuses.add(404)
    if operation.body or operation.query or operation.takes_upload:
        statuses.add(status_of(errors.Invalid, protocol.statuses))
    if operation.body or operation.takes_upload:
        statuses.add(413)
    if operation.events:
        statuses.add(429)
    if operation.starts_turn:
        statuses |= {429, *(status_of(kind, protocol.statuses) for kind in PROMPT_REFUSALS)}
    return sorted(statuses)


def _response(operation: Operation, status: int, content: Json) -> Json:
    headers = RETRY if status in (429, 503) else {}
    if operation.starts_turn and status in (operation.status, 429):
        headers = headers | ALLOWANCE
    described = {
        "description": HTTPStatus(status).phrase,
        "headers": {
            name: {"description": why, "schema": {"type": "integer"}} for name, why in headers.items()
        },
        "content": content,
    }
    return {name: value for name, value in described.items() if value}


def _successes(operation: Operation, schemas: Schemas) -> dict[int, Json]:
    """A subclass of `Response` in the view's return type declares another status, with no content."""
    returns = operation.returns
    kinds = get_args(returns) if get_origin(returns) in (Union, UnionType) else (returns,)
    others = [kind for kind in kinds if kind in Response.__subclasses__()]
    content = _content(operation, [kind for kind in kinds if kind not in others], schemas)
    return {operation.status: content, **{kind.default_status: {} for kind in others}}


def _content(operation: Operation, kinds: list[Any], schemas: Schemas) -> Json:
    content: Json = {}
    if answers := [schemas.answer(kind) for kind in kinds if kind not in (Response, NoneType)]:
        content["application/json"] = {"schema": {"anyOf": answers} if answers[1:] else answers[0]}
    if operation.events:
        events = [_event(operation, name, schemas) for name in operation.events]
        content["text/event-stream"] = {"schema": {"description": "One event", "anyOf": events}}
    elif Response in kinds:
        content[operation.media_type] = {}
    return content


def _event(operation: Operation, name: str, schemas: Schemas) -> Json:
    """The fields of a Server-Sent Event, laid out as OpenAPI 3.2 does for its `itemSchema`."""
    data = operation.events[name]
    fields: Json = {"event": {"const": name}} if operation.named_events else {}
    if isinstance(data, str):
        fields["data"] = {"const": data}
    else:
        schema = schemas.fields(data) if isinstance(data, dict) else schemas.answer(data)
        fields["data"] = {"type": "string", "contentMediaType": "application/json", "contentSchema": schema}
    return {"title": name, "type": "object", "properties": fields, "required": list(fields)}
