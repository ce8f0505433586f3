"""A host app with both hooks. They leave their calls in files, and do as the prompt or the answer says."""

import json
import os
import sys
import time
from dataclasses import asdict
from pathlib import Path

import click
from flask import Flask, current_app, g

from turnwire import Refused, Turnwire

app = Flask(__name__)
ai = Turnwire(
    app, url_prefix="/ai", audience="team", authenticate=lambda request: request.headers.get("X-User")
)


def note(name, value):
    with Path(f"{name}.jsonl").open("a") as file:
        file.write(json.dumps(value) + "\n")


@app.get("/health")
def health():
    return "the host is well"


@ai.before_turn
def screen(user, agent, text):
    note("before", [user, agent, text])
    while "held" in text and not Path("go").exists():
        time.sleep(0.02)
    if "rude" in text:
        raise Refused("Mind your manners")
    if "broken" in text:
        raise KeyError("a-secret-of-the-host")
    if "quit" in text:
        sys.exit()


@ai.after_turn
def record(answer):
    fresh, g.used = "used" not in g, True
    note("after", asdict(answer) | {"pid": os.getpid(), "fresh": fresh, "app": current_app.name})
    while "stall" in answer.text and not Path("go").exists():
        time.sleep(0.02)
    if "raise" in answer.text and not Path("go").exists():
        raise RuntimeError


@app.cli.command()
@click.argument("how")
@click.argument("text")
@click.option("--session-id")
def job(how, text, session_id):
    result = getattr(ai, how)(text, user="ann", session_id=session_id, as_user=True)
    click.echo(json.dumps(asdict(result) | {"pid": os.getpid()}))
