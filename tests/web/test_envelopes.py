"""Each protocol keeps its own envelope whatever goes wrong, here in a host that mounts them under /ai."""

import pytest

from tests.support.client import Client
from tests.support.scripted import script
from tests.support.server import BIN, Server

HOST = """
from flask import Flask
from turnwire import Turnwire

def authenticate(request):
    if request.headers.get("X-User") == "crash":
        raise ZeroDivisionError
    return request.headers.get("X-User")

app = Flask(__name__)
Turnwire(app, url_prefix="/ai", audience="team", authenticate=authenticate)
"""
CODES = {
    401: "UNAUTHORIZED",
    404: "NOT_FOUND",
    405: "METHOD_NOT_ALLOWED",
    413: "PAYLOAD_TOO_LARGE",
    500: "INTERNAL_ERROR",
}


def clawhq(response, status, message):
    code = (CODES | {401: "INVALID_KEY"})[status]
    kind = {401: "authentication_error", 500: "api_error"}.get(status, "invalid_request_error")
    error = {"code": code, "message": message, "type": kind, "request_id": response.headers["X-Request-Id"]}
    return {"error": error, "code": code, "status": status}


def conversations(response, status, message):
    return {"error": CODES[status].lower(), "message": message, "status": status}


def liberclaw(response, status, message):
    return {"error": {"code": CODES[status], "message": message, "status": status, "details": None}}


def talkifai(response, status, message):
    return {"detail": message}


def openai(response, status, message):
    kind = "server_error" if status == 500 else "invalid_request_error"
    code = (CODES | {401: "invalid_api_key"})[status].lower()
    return {"error": {"message": message, "type": kind, "param": None, "code": code}}


#: A route that takes a POST, and an unknown path nearby.
PATHS = {
    clawhq: ("/api/v1/chat", "/api/v1/nothing"),
    conversations: ("/api/chat/messages/stream", "/api/chat/conversations/a/nothing"),
    liberclaw: ("/api/v1/chat/scripted", "/api/v1/chat/scripted/nothing"),
    talkifai: ("/v1/chat/sessions", "/v1/chat/sessions/a/nothing"),
    openai: ("/v1/chat/completions", "/v1/embeddings"),
}


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    folder = tmp_path_factory.mktemp("host")
    (folder / "host.py").write_text(HOST)
    command = [BIN / "flask", "--app", "host", "run", "--port", "{port}"]
    with Server(folder, command=command, prefix="/ai", max_body_bytes=1000) as server:
        yield server


@pytest.fixture
def ann(host):
    return Client(host.url, headers={"X-User": "ann"})


@pytest.mark.parametrize("envelope", PATHS)
def test_the_shared_refusals_come_in_the_protocols_envelope(host, ann, envelope):
    route, unknown = PATHS[envelope]
    for response, status, message in [
        (host.post(route, {}), 401, "Not signed in"),
        (ann.get(unknown), 404, "No such route"),
        (ann.request("PATCH", route), 405, None),
        (ann.post(route, {"a": "a" * 1000}), 413, "The body is larger than 1000 bytes (max_body_bytes)"),
        (ann.post(route, {}, headers={"X-User": "crash"}), 500, "The server failed; its log says why"),
    ]:
        message = message or f"This path takes only {response.headers['Allow']}"
        assert (response.status_code, response.json()) == (status, envelope(response, status, message))


def test_a_files_url_keeps_the_prefix(host, ann):
    stream = ann.sse(
        "POST", "/api/v1/chat/scripted", {"message": script(["event", "File", "a.txt"])}
    ).finish()
    (host.projects / "default/a.txt").write_text("text")
    url = stream.frames[0].data["url"]
    assert url.startswith("/ai/")
    assert ann.get(url.removeprefix("/ai")).text == "text"


def test_a_session_token_stands_in_for_the_hosts_sign_in_and_threads_serve_a_watch(host, ann):
    opened = ann.post("/v1/chat/sessions", {"agent_id": "scripted"}).json()
    session_id, browser = opened["conversation_id"], Client(host.url, opened["session_token"])
    with ann.sse("GET", f"/api/chat/sessions/{session_id}/stream") as watch:
        stream = browser.sse("POST", f"/v1/chat/sessions/{session_id}/messages", {"message": "Hi"})
        assert stream.finish().data("chunk") == [{"delta": "Hi"}]
        assert watch.until("token").data == {"content": "Hi"}


@pytest.mark.parametrize("envelope", [clawhq, liberclaw, talkifai])
def test_three_protocols_need_a_key_even_in_local_mode(server, envelope):
    response = server.post(PATHS[envelope][0], {"message": "Hi", "agent_id": "scripted"})
    assert response.status_code == 401
    assert "turnwire keys create" in response.text
