"""A host application whose users name themselves in a header, and the tools that its agents are given."""

import json

from flask import Flask

from turnwire import Refused, Turnwire
from turnwire.adapters import File, Turn, read_only

#: Stands for whatever an exception's text may give away.
DETAIL = "password=hunter2"


def authenticate(request):
    """The header is JSON, so that a name can be any text."""
    return json.loads(request.headers.get("X-User", "null"))


def create_app(**options):
    app = Flask(__name__)
    Turnwire(app, authenticate=authenticate, **options)
    return app


@read_only
def broken(turn: Turn) -> str:
    """Fails."""
    raise OSError(f"{DETAIL} in {turn.workspace}")


@read_only
def cancel_order() -> str:
    """Is turned down."""
    raise Refused("That order has shipped")


@read_only
def invoice(turn: Turn) -> File:
    """Writes a file, and names it by its absolute path."""
    (turn.workspace / "invoice.txt").write_text(turn.user)
    return File(str(turn.workspace / "invoice.txt"))


def refund() -> str:
    """Needs approval."""
    return "refunded"
