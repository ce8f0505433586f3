"""The console's page, its files, and its render route."""

import atexit
import os
from functools import cache
from pathlib import Path
from typing import Annotated

from flask import Response, send_from_directory
from pydantic import Field, field_validator
from typing_extensions import TypedDict

from ..engine import audience
from ..web.access import PUBLIC
from ..web.call import Call
from ..web.parsing import Body
from ..web.problems import Problem, detail
from ..web.routing import Protocol
from .renderer import Renderer

STATIC = Path(__file__).with_name("static")
#: A script in a subfolder is also found by its bare name, which released versions served it under.
NESTED = {script.name: f"{script.parent.name}/{script.name}" for script in STATIC.glob("*/*.js")}
# static/transcript/markdown.js repeats these two limits.
REQUEST_CHARACTERS = 24_000
REQUEST_TEXTS = 16
FAILED = "The Markdown renderer failed"

POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",  # otherwise another site could trick the user into clicking Allow
    "require-trusted-types-for 'script'",
    "trusted-types rendered-markdown",
)
HEADERS = {
    "Content-Security-Policy": "; ".join(POLICY),
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "X-DNS-Prefetch-Control": "off",  # looking up a link's host would leak what the agent put in its name
}

blueprint = Protocol(
    "console", __name__, envelope=detail, territory=["/console/"], response_headers=HEADERS.copy
)


@blueprint.operation("GET", "/", access=PUBLIC, media_type="text/html")
def page(call: Call) -> Response:
    """The console."""
    return static_file(call, "index.html")


@blueprint.operation("GET", "/console/static/<path:name>", access=PUBLIC, errors=[404])
def static_file(call: Call, name: str) -> Response:
    """One of the console's scripts, styles and icons."""
    if name in NESTED:
        return Response(status=307, headers={"Location": NESTED[name]})
    return send_from_directory(STATIC, name, max_age=0)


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


@blueprint.operation("POST", "/console/render", waits=True)
def render(call: Call, body: RenderBody) -> Pieces:
    """Markdown as HTML, for the console alone."""
    try:
        return {"rendered": _renderer(os.getpid()).render(body.texts)}
    except OSError as error:
        message = audience.told(call.settings, FAILED, f"{FAILED}: {error}")
        raise Problem(503, message, headers={"Retry-After": "1"}) from error


@cache
def _renderer(worker_pid: int) -> Renderer:
    renderer = Renderer()
    atexit.register(renderer.close)
    return renderer
