"""Inside an app with Flask-Login, Flask-SQLAlchemy and Flask-WTF."""

import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from tests.support.client import Client, wait_for
from tests.support.raw import FORM, UPLOAD, begin, form
from tests.support.scripted import script
from tests.support.server import BIN, GUNICORN, Server

#: The connections of Flask-SQLAlchemy's default pool.
POOL = 15
COMMANDS = {
    "gunicorn": [*GUNICORN[:-1], "host:app"],
    "flask run": [BIN / "flask", "--app", "host", "run", "--port", "{port}"],
}


@pytest.fixture(scope="module", params=COMMANDS)
def host(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("host")
    shutil.copy(Path(__file__).with_name("usual_host.py"), folder / "host.py")
    with Server(folder, command=COMMANDS[request.param], fresh=True) as server:
        yield server


def sign_up(host):
    response = host.get("/sign-up")
    assert response.ok
    user = Client(host.url, headers={"Cookie": f"session={response.cookies['session']}"})
    user.id = response.text
    return user


def test_a_visitor_gets_a_401_and_a_user_is_named_by_their_id(host):
    assert host.post("/api/chat/prompt", {"text": "Hi"}).status_code == 401
    user = sign_up(host)
    assert user.turn("Hi").text == "Hi"
    with closing(sqlite3.connect(host.database)) as db:
        assert (user.id,) in db.execute("SELECT owner FROM sessions")
    assert sign_up(host).get("/api/sessions").json() == []


def test_the_csrf_exemption_leaves_the_hosts_routes_and_the_origin_check_in_force(host):
    user = sign_up(host)
    assert user.post("/guarded").status_code == 400
    assert (
        user.post("/api/chat/prompt", {"text": "Hi"}, headers={"Origin": "https://evil.example"}).status_code
        == 403
    )


def test_requests_that_wait_for_a_turn_hold_none_of_the_hosts_connections(host, tmp_path):
    user, text = sign_up(host), script(["wait_for", str(tmp_path / "go")], "answered")
    requests = [
        ("/ask_question", {"project_name": "garden", "question": text}),
        ("/api/v1/chat", {"message": text}),
        ("/api/v1/chat", {"message": text, "stream": True}),
        ("/v1/chat/completions", {"model": "scripted", "messages": [{"role": "user", "content": text}]}),
    ] * 2
    with ThreadPoolExecutor(len(requests)) as pool:
        try:
            waiting = [pool.submit(user.post, *request) for request in requests]
            wait_for(lambda: len(user.get("/api/chat/active").json()) == len(requests))
            wait_for(lambda: host.get("/pool").json()["in_use"] == 0, 10)
        finally:
            (tmp_path / "go").touch()

    for response in (each.result() for each in waiting):
        assert response.headers["X-Logged"].startswith(f"{user.id} 200 ")
        assert (response.status_code, "answered" in response.text) == (200, True)


@pytest.mark.parametrize("count", [POOL, 10 * POOL])
def test_prompts_at_once_do_not_deadlock_the_pool_that_before_turn_needs_too(host, count):
    user, body = sign_up(host), b'{"text": "Hi"}'
    with ExitStack() as stack:
        crowd = [
            stack.enter_context(closing(begin(user, "POST", "/api/chat/prompt", length=len(body))))
            for _ in range(count)
        ]
        await_admission(host, user, "/api/chat/prompt", POOL)
        for connection in crowd:
            connection.send(body)

        assert [connection.getresponse().status for connection in crowd] == [200] * count


@pytest.mark.parametrize("count", [POOL, 10 * POOL])
def test_slow_uploads_hold_none_of_the_hosts_connections(host, count):
    user, body = sign_up(host), form(b"x" * 100_000)
    with ExitStack() as stack:
        crowd = [
            stack.enter_context(closing(begin(user, "POST", UPLOAD, FORM, len(body)))) for _ in range(count)
        ]
        for connection in crowd:
            connection.send(body[:20_000])
        await_admission(host, user, UPLOAD, count)

        wait_for(lambda: host.get("/pool").json()["in_use"] == 0, 10)
        sign_up(host)
        for connection in crowd:
            connection.send(body[20_000:])
        assert [connection.getresponse().status for connection in crowd] == [200] * count


def await_admission(host, user, path, count):
    wait_for(lambda: host.get("/pool").json()["admitted"].get(f"{user.id} {path}", 0) >= count, 20)


def test_a_hooks_default_does_not_make_a_stream_cacheable(host):
    response = sign_up(host).post("/api/v1/chat", {"message": "Hi", "stream": True})
    assert "no-cache" in response.headers["Cache-Control"]


def test_an_after_request_hook_sees_the_true_status_and_can_use_the_database(host):
    user = sign_up(host)
    response = user.post(
        "/api/v1/chat", {"message": script(["fail", "no luck"])}, headers={"X-Orders": "yes"}
    )

    assert (response.status_code, response.headers["X-Logged"]) == (502, f"{user.id} 502 application/json 1")
    wait_for(lambda: host.get("/pool").json()["in_use"] == 0, 10)
