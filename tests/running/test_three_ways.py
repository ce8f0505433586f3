"""The same promises under gunicorn, on Flask's own server, and inside someone else's application."""

import itertools
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.support.client import Client, wait_for
from tests.support.scripted import counted, script
from tests.support.server import BIN, FLASK, GUNICORN, SERVE, Server

HOST_GUNICORN = [BIN / "gunicorn", "--bind", "127.0.0.1:{port}", "app:app"]
ALONE = {"serve": SERVE, "gunicorn": GUNICORN, "flask": FLASK}
EMBEDDED = {
    "host on gevent": [*HOST_GUNICORN, "--worker-class", "gevent"],
    "host on gevent, preloaded": [*HOST_GUNICORN, "--worker-class", "turnwire.gunicorn.Worker", "--preload"],
    "host on threads": [*HOST_GUNICORN, "--threads", "16"],
    "host on flask run": [BIN / "flask", "run", "--port", "{port}"],
}


def build(way, folder, fresh=False):
    if way in ALONE:
        return Server(folder, command=ALONE[way], fresh=fresh, heartbeat_seconds=0.2)
    shutil.copy(Path(__file__).with_name("host.py"), folder / "app.py")
    server = Server(folder, command=EMBEDDED[way], fresh=fresh, prefix="/ai", heartbeat_seconds=0.2)
    server.headers["X-User"] = "ada"
    return server


@pytest.fixture(scope="module", params=[*ALONE, *EMBEDDED])
def running(request, tmp_path_factory):
    with build(request.param, tmp_path_factory.mktemp("way"), fresh=True) as server:
        yield server


@pytest.fixture(scope="module", params=["host on gevent", "host on threads"])
def embedded(request, tmp_path_factory):
    with build(request.param, tmp_path_factory.mktemp("host")) as server:
        server.patched = "gevent" in request.param
        server.host = Client(server.url.removesuffix("/ai"))
        yield server


def test_a_turn_streams_waits_for_approval_resumes_and_stops(running):
    with running.start(script("a ", ["approve", "x"], ["sleep", 60])) as first:
        first.until("permission-request")
        first.until("heartbeat")
    second = running.stream(first.ids, first.cursor)
    running.respond(first.ids, "x", True)
    second.until("text-delta")
    running.cancel(first.ids)
    assert second.finish().last.data["finish_reason"] == "cancelled"
    assert running.history(first.session_id)[-1] == ("assistant", first.text + second.text)
    assert first.text + second.text == "a allowed "


def test_turns_run_side_by_side(running):
    with ThreadPoolExecutor(8) as pool:
        turns = pool.map(lambda count: running.turn(script(["count", count, 0.001])), range(100, 108))
    assert [turn.text for turn in turns] == [counted(count) for count in range(100, 108)]
    assert "Traceback" not in running.log


@pytest.mark.parametrize("way", ["flask", "host on gevent", "host on threads"])
def test_ctrl_c_ends_the_server_and_keeps_what_was_shown(way, tmp_path):
    with build(way, tmp_path) as server:
        with server.start(script(["count", 10_000, 0.01])) as stream:
            shown = list(itertools.islice(stream, 5))
        server.stop(signal.SIGINT)
        server.launch()
        replay = server.stream(stream.ids, 0).finish()
        assert (replay.frames[:5], replay.last.event) == (shown, "agent-error")


@pytest.mark.parametrize("way", ["flask", "host on flask run"])
def test_sigterm_to_the_dev_server_stops_its_turns_first(way, tmp_path):
    with build(way, tmp_path) as server:
        stream = server.start(script("begun", ["sleep", 60]))
        stream.until("text-delta")
        server.stop()
        assert stream.finish().last.event == "agent-error"


SLOW_TO_FINISH = """
import time
from werkzeug.wsgi import ClosingIterator

def lingering(body):
    yield from body
    time.sleep(0.5)

def middleware(environ, start_response, inner=app.wsgi_app):
    body = inner(environ, start_response)
    return ClosingIterator(lingering(body), body.close) if "/stream/" in environ["PATH_INFO"] else body

app.wsgi_app = middleware
"""


def test_a_server_exits_only_once_it_has_written_the_end_of_each_stream(tmp_path):
    server = build("host on flask run", tmp_path)
    with (tmp_path / "app.py").open("a") as source:
        source.write(SLOW_TO_FINISH)
    with server:
        stream = server.start(script("begun", ["sleep", 60]))
        stream.until("text-delta")
        server.stop()
        assert stream.finish().last.event == "agent-error"


def test_further_sigterms_do_not_cut_the_dev_servers_exit_short(tmp_path):
    """`make` passes on the signal that its whole process group has already had."""
    with build("flask", tmp_path) as server:
        stream = server.start(script("begun", ["sleep", 60]))
        stream.until("text-delta")
        while server.process.poll() is None:
            server.process.terminate()
            time.sleep(0.001)
        assert "SystemExit" not in server.log
        assert stream.finish().last.event == "agent-error"


@pytest.mark.parametrize("way", ["host on gevent", "host on threads"])
def test_a_hosts_gunicorn_lets_an_unwatched_turn_finish(way, tmp_path):
    with build(way, tmp_path) as server:
        server.configure(drain_seconds=20)
        server.restart()
        ids = server.prompt(script(["count", 20, 0.1]))
        server.restart()
        wait_for(lambda: server.history(ids["session_id"])[1:] == [("assistant", counted(20))])


def test_the_host_keeps_its_routes_its_error_pages_and_its_modules_unpatched(embedded):
    assert embedded.host.get("/health").text == "the host is well"
    for path in ("/api/chat/active", "/ai/", "/ai/other"):
        assert embedded.host.get(path).text == "the host's own page"
    assert embedded.host.get("/patched").json() == {"patched": embedded.patched}
    assert embedded.get("/api/chat/nothing").json() == {"detail": "No such route"}


def test_the_hosts_adapter_answers_a_prompt_larger_than_the_hosts_own_limit(embedded):
    assert embedded.turn("hey " * 50 + "you", agent_name="shout").text == "HEY " * 50 + "YOU"


def test_authenticate_says_whose_a_session_is(embedded):
    path = f"/api/sessions/{embedded.turn('mine').session_id}"
    elsewhere = {"Host": "app.example.com", "X-Forwarded-For": "192.0.2.1"}
    assert embedded.get(path, headers=elsewhere).status_code == 200
    assert embedded.get(path, headers={"X-User": "grace"}).status_code == 404
    assert Client(embedded.url).get(path).status_code == 401


def run_python(tmp_path, code):
    done = subprocess.run(
        [sys.executable, "-c", code],
        env={"HOME": str(tmp_path)},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_what_gunicorns_master_imports_leaves_ssl_to_be_patched(tmp_path):
    assert run_python(tmp_path, "import sys, turnwire; print('ssl' in sys.modules)") == ["False"]


def test_two_apps_in_a_process_share_nothing_and_keep_their_config(tmp_path):
    code = """if True:
        import flask, turnwire
        extension, apps = turnwire.Turnwire(agent_name="demo"), [flask.Flask(name) for name in "ab"]
        for app in apps:
            before = dict(app.config)
            extension.init_app(app, home=app.name)
            print(dict(app.config) == before and not app.error_handler_spec)
        apps[0].test_client().post("/api/chat/prompt", json={"text": "hi"})
        print(*[len(app.test_client().get("/api/sessions").json) for app in apps])
    """
    assert run_python(tmp_path, code) == ["True", "True", "1", "0"]
