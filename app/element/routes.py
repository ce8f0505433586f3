"""The element's files, and the two routes that only they call."""

import atexit
import os
from functools import cache
from pathlib import Path
from typing import Annotated

from flask import Response, send_from_directory
from pydantic import Field, field_validator
from typing_extensions import TypedDict

from ..web.access import PUBLIC, visitor_tag
from ..web.call import Call
from ..web.parsing import Body
from ..web.problems import Problem, detail
from ..web.routing import Protocol
from .renderer import Renderer

STATIC = Path(__file__).with_name("static")
#: Python's own table of types follows the machine's, and a browser runs no module of another type.
TYPES = {".js": "text/javascript", ".css": "text/css"}
# static/client/renderer.js repeats these two limits.
REQUEST_CHARACTERS = 24_000
REQUEST_TEXTS = 16
FAILED = "The Markdown renderer failed"

HEADERS = {"X-Content-Type-Options": "nosniff"}

blueprint = Protocol(
    "element", __name__, envelope=detail, territory=["/element/"], response_headers=HEADERS.copy
)


@blueprint.operation("GET", "/chat.js", access=PUBLIC, media_type=TYPES[".js"])
def script(call: Call) -> Response:
    """The module that defines `<turnwire-chat>`."""
    return Response('import "./element/static/element.js";\n', mimetype=TYPES[".js"])


@blueprint.operation("GET", "/element/static/<path:name>", access=PUBLIC, errors=[404])
def static_file(call: Call, name: str) -> Response:
    """One of the element's modules and styles."""
    return send_static(STATIC, name)


def send_static(folder: Path, name: str) -> Response:
    return send_from_directory(folder, name, max_age=0, mimetype=TYPES.get(Path(name).suffix))


class Visitor(TypedDict):
    visitor: str


@blueprint.operation("GET", "/element/visitor")
def visitor(call: Call) -> Visitor:
    """A tag for the caller, which the element sends with each later request as `X-Turnwire-Visitor`."""
    return {"visitor": visitor_tag(call.caller)}


class RenderBody(Body):
    texts: Annotated[
        list[Annotated[str, Field(max_length=REQUEST_CHARACTERS)]], Field(max_length=REQUEST_TEXTS)
    ]

    @field_validator("texts")
    @classmethod
    def _not_too_long(cls, texts: list[str]) -> list[str]:
        if sum(map(len, texts)) > REQUEST_CHARACTERS:
            raise ValueError(f"at most {REQUEST_CHARACTERS} characters in all")
        return texts


class Pieces(TypedDict):
    #: For each text: the HTML that is `settled`, and the source (`rest`) and HTML (`open`) of what follows.
    rendered: list[dict[str, str]]


@blueprint.operation("POST", "/element/render")
def render(call: Call, body: RenderBody) -> Pieces:
    """Markdown as HTML, for the element and the console alone."""
    try:
        return {"rendered": _renderer(os.getpid()).render(body.texts, call.caller.user)}
    except OSError as error:
        message = call.engine.policy.told(FAILED, f"{FAILED}: {error}")
        raise Problem(503, message, headers={"Retry-After": "1"}) from error


@cache
def _renderer(worker_pid: int) -> Renderer:
    renderer = Renderer()
    atexit.register(renderer.close)
    return renderer
