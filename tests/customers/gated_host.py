"""A host with a `before_turn` hook, and a route through which a test uses its Python interface."""

import json
from dataclasses import asdict
from pathlib import Path

from flask import Flask, request

from tests.customers.host import authenticate
from turnwire import Refused, Turnwire
from turnwire.adapters import Turn, read_only

ai = Turnwire(authenticate=authenticate)


@ai.before_turn
def screen(user, agent, text, source=None, turn: Turn = None):
    with Path("screened.jsonl").open("a") as file:
        file.write(json.dumps([user, source, text[:100], turn and turn.session_id]) + "\n")
    if "forbidden" in text:
        raise Refused("Not that word")
    if "Stamp" in text:
        return f"[checked] {text}"
    if text.startswith("Doubtful") and ai.ask(text, user=user, agent="help").text.endswith("!"):
        raise Refused("The moderator says no")
    return text.replace("4111", "[card]") if "4111" in text else None


@read_only
def order() -> dict:
    """Knows more than a customer may."""
    return {"answer": "shipped", "internal_note": "SECRET fraud score"}


@read_only
def consult(turn: Turn, session_id: str = "") -> str:
    """Asks the agent something, by default in the session of its own turn."""
    return ai.ask("Advise me", user=turn.user, agent="support", session_id=session_id or turn.session_id).text


def create_app():
    app = Flask(__name__)
    ai.init_app(app)

    @app.post("/python/<method>")
    def python(method):
        result = getattr(ai, method)(**request.json)
        return result if isinstance(result, dict) else asdict(result)

    return app
