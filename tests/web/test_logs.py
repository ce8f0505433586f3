"""One line for each turn, and no prompt, key or whole stream id in any log."""

import logging
import re
import socket

import pytest
from flask import Flask

from tests.support.client import wait_for
from tests.support.scripted import script
from tests.support.server import FLASK, GUNICORN
from turnwire import Turnwire

PRIVATE = "confidential"
#: A crash whose message quotes the prompt: "ValueError: ... 'confidential'", by way of a KeyError.
CARELESS_ADAPTER = """
from turnwire import create_app
from turnwire.adapters import Adapter

class Careless(Adapter):
    def run(self, turn):
        try:
            yield {}[turn.text]
        except KeyError:
            yield int(turn.text)

app = create_app(agents={"careless": Careless()})
"""


def turn_lines(server):
    lines = re.findall(r"\[INFO\] (turn=.*)", server.log)
    return [dict(re.findall(r"(\w+)=(\S+)", line)) for line in lines]


def test_each_turn_has_one_line(serve):
    server = serve(workers=2)
    ada = server.user("ada")
    completed = ada.turn(script("hello", ["event", "Usage", 10, 3]))
    failed = ada.turn(script(["fail", "no"]))
    with ada.start(script(["sleep", 60])) as cancelled:
        ada.cancel(cancelled.ids)
        cancelled.finish()
    server.stop()

    lines = turn_lines(server)
    assert sorted((line["outcome"], line["session"]) for line in lines) == [
        ("cancelled", cancelled.session_id),
        ("completed", completed.session_id),
        ("failed", failed.session_id),
    ]
    [line] = [line for line in lines if line["outcome"] == "completed"]
    assert (
        line.items() >= {"agent": "scripted", "user": "'ada'", "tokens_in": "10", "tokens_out": "3"}.items()
    )


@pytest.mark.parametrize(
    "command",
    [[*GUNICORN, "--access-logfile", "-", "--log-level", "debug"], FLASK],
    ids=["gunicorn", "flask"],
)
def test_the_access_log_shows_requests_without_their_secrets(serve, command):
    server = serve(command=command)
    ada = server.user("ada")
    stream_id = ada.turn(PRIVATE).ids["stream_id"]
    ada.turn(script(["fail", PRIVATE]))
    ada.get(f"/api/chat/stream/{stream_id}?last_event_id=1")
    ada.get(f"/api/chat/streams/{stream_id.upper()}/")
    ada.get("/api/sessions/search", params={"q": f"é\u3000 {PRIVATE}"})
    ada.get("/api/chat/prompt", params={"text": PRIVATE})
    token = ada.post("/v1/chat/sessions", {"agent_id": "scripted"}).json()["session_token"]
    ada.get(f"/v1/chat/sessions/{token}/messages")
    ada.get(f"/keys/{ada.key}", headers={"Referer": f"{ada.url}/api/chat/stream/{stream_id}"})
    wait_for(lambda: f"/keys/{ada.key[:12]}..." in server.log)

    assert f"GET /api/chat/stream/{stream_id[:8]}... HTTP/1.1" in server.log
    assert "GET /api/sessions/search?... HTTP/1.1" in server.log
    assert len(turn_lines(server)) == 2
    for secret in (PRIVATE, stream_id[9:], ada.key[12:], token[12:]):
        assert secret.lower() not in server.log.lower()


def test_the_error_log_does_not_quote_a_request_that_gunicorn_cannot_parse(serve):
    server = serve()
    key = server.user("ada").key
    requests = [
        f"GET / HTTP/1.1\r\nHost: localhost\r\nAuthorization Bearer {key}\r\n\r\n",
        f"GET /api/sessions/search?q=very {PRIVATE} HTTP/1.1\r\n\r\n",
        f"POST /api/chat/prompt HTTP/1.1\r\nHost: localhost\r\nX-API-Key: {key}\r\nContent-Length: 9\r\n\r\n"
        f'{{"text": "{PRIVATE}"}}\r\n\r\n',
    ]
    for request in requests:
        with socket.create_connection(("127.0.0.1", server.port), timeout=60) as connection:
            connection.sendall(request.encode())
            while connection.recv(65536):
                continue
    wait_for(lambda: server.log.count("Invalid request") == len(requests))
    assert PRIVATE not in server.log.lower()
    assert key[12:].lower() not in server.log.lower()


@pytest.mark.parametrize("level", ["info", "debug"])
def test_a_crash_is_traced_but_its_message_is_only_for_debugging(serve, tmp_path, level):
    (tmp_path / "careless.py").write_text(CARELESS_ADAPTER)
    errors = tmp_path / "errors.log"
    server = serve(command=[*GUNICORN[:-1], "--error-logfile", errors, "--log-level", level, "careless:app"])
    assert server.turn(PRIVATE, agent_name="careless").last.event == "agent-error"
    log = errors.read_text()
    assert all(part in log for part in ("ValueError", "yield int(turn.text)", "KeyError"))
    assert (PRIVATE in log + server.log) == (level == "debug")


def test_the_log_lines_of_a_hosts_own_routes_are_left_alone(tmp_path, caplog, monkeypatch):
    for name in ("werkzeug", "gunicorn.access", "gunicorn.error", "turnwire"):
        monkeypatch.setattr(logging.getLogger(name), "filters", [])
    Turnwire(Flask("host"), url_prefix="/ai", home=tmp_path)
    for path in ("/api/sessions/search?q=tea", "/ai/api/sessions/search?q=tea"):
        logging.getLogger("werkzeug").warning('"GET %s HTTP/1.1"', path)
    assert caplog.messages[-2:] == [
        '"GET /api/sessions/search?q=tea HTTP/1.1"',
        '"GET /ai/api/sessions/search?... HTTP/1.1"',
    ]
