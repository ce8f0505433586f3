"""The host is asked only when a request begins, so a session stream has to begin again from time to time."""

import time

import pytest

from tests.support.client import Client
from tests.support.conversation import Conversation, tokens
from tests.support.server import GUNICORN, Server
from turnwire.engine import watches

#: The host runs the watches' clock this much faster.
SPEED = 15
HOST = f"""
import flask, turnwire
from turnwire.engine import watches

for name in ("REOPEN_SECONDS", "LONGEST_SECONDS"):
    setattr(watches, name, getattr(watches, name, 0) / {SPEED})
app = flask.Flask(__name__)
turnwire.Turnwire(app, audience="team", authenticate=lambda request: request.cookies.get("user"))
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    (folder := tmp_path_factory.mktemp("sign-out")).joinpath("host.py").write_text(HOST)
    with Server(folder, command=[*GUNICORN[:-1], "host:app"], heartbeat_seconds=600) as server:
        yield server


@pytest.fixture
def chat(server):
    return Conversation(Client(server.url, headers={"Cookie": "user=ada"}))


def watch(chat, after=""):
    return chat.client.sse("GET", f"/api/chat/sessions/{chat.id}/stream?after={after}", timeout=15)


def test_an_idle_session_stream_closes_within_a_minute_and_only_a_signed_in_client_gets_back(server, chat):
    stream = watch(chat)
    chat.act("inject", content="before")
    [seen] = stream.finish().data("message")
    chat.act("inject", content="after")

    assert watches.REOPEN_SECONDS < watches.LONGEST_SECONDS < 60
    assert server.get(f"/api/chat/sessions/{chat.id}/stream").status_code == 401
    with watch(chat, seen["id"]) as again:
        assert again.until("catchup_message").data["content"] == "after"


def test_a_session_stream_closes_in_a_long_turn_too_and_the_next_one_has_all_of_it(chat, gate):
    stream, began = watch(chat), time.monotonic()
    with chat.send(gate.between()):
        assert stream.finish().events == ["message", "token"]
        assert time.monotonic() - began > watches.REOPEN_SECONDS / SPEED + 0.5

        with watch(chat, stream.frames[0].data["id"]) as again:
            gate.open()
            again.until("done")
    assert tokens(again) == "before after"
