"""The console's page and its files."""

from pathlib import Path

from flask import Response

from ..element import routes as element
from ..web.access import PUBLIC
from ..web.call import Call
from ..web.problems import detail
from ..web.routing import Protocol

STATIC = Path(__file__).with_name("static")
#: Released versions served the element's files here, by their bare names.
MOVED = {
    file.name: f"../../element/static/{file.relative_to(element.STATIC)}"
    for file in element.STATIC.rglob("*.*")
    if not (STATIC / file.name).exists()
}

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
    if name in MOVED:
        return Response(status=307, headers={"Location": MOVED[name]})
    return element.send_static(STATIC, name)


# Released versions rendered here.
blueprint.operation("POST", "/console/render")(element.render)
