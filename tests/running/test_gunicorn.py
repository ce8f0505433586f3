"""Turnwire's gunicorn worker and settings, around an application that is not Turnwire's own."""

import subprocess
from configparser import ConfigParser
from contextlib import closing, suppress
from importlib.metadata import version

import pytest
import requests
from packaging.requirements import Requirement

from tests.support.client import wait_for
from tests.support.scripted import script
from tests.support.server import BIN, GUNICORN, ROOT, Server, alive

HOST = """
import flask, turnwire.adapters

def spin(*_):
    while True:
        pass

class Stalling(turnwire.adapters.Adapter):
    run = spin

app = flask.Flask(__name__)
app.get("/spin")(spin)
turnwire.Turnwire(app, agents={"stalling": Stalling()})
"""
HOST_GUNICORN = [BIN / "gunicorn", "--config", "python:turnwire.gunicorn_conf", "host:app"]
HOSTS_ORIGINS = {"ALLOWED_ORIGINS": '["https://app.example.com"]'}


@pytest.fixture(autouse=True)
def host(tmp_path):
    (tmp_path / "host.py").write_text(HOST)


@pytest.mark.parametrize(
    ("method", "path"), [("GET", "/spin"), ("POST", "/api/chat/prompt")], ids=["a request", "a turn"]
)
def test_a_stalled_worker_is_replaced_without_waiting_for_its_turns(serve, method, path):
    server = serve(command=[*HOST_GUNICORN, "--timeout", "4"], drain_seconds=600)
    [stalled] = server.workers
    with server.start(script("begun", ["sleep", 600])) as bystander:
        bystander.until("text-delta")
        with suppress(requests.RequestException):
            server.request(method, path, {"text": "hi", "agent_name": "stalling"}, timeout=30)

        wait_for(lambda: not alive(stalled), what="the stalled worker to exit")

    assert server.get("/health").ok
    replay = server.stream(bystander.ids, 0).finish()
    assert (replay.text, replay.last.event) == ("begun", "agent-error")
    assert "in spin" in server.log


def test_a_host_may_use_turnwires_gunicorn_settings_with_variables_of_its_own(serve):
    ours = {"TURNWIRE_ALLOWED_ORIGINS": "https://ours.example", "TURNWIRE_AGENT_NAME": "demo"}
    theirs = {"ALLOWED_ORIGINS": "https://theirs.example", "AGENT_NAME": "Shop Assistant", "AI_PROVIDER": "a"}
    server = serve(command=HOST_GUNICORN, env=ours | theirs)

    def status(origin):
        return server.get("/api/sessions", headers={"Origin": origin}).status_code

    assert (status("https://ours.example"), status("https://theirs.example")) == (200, 403)
    doctor = server.run(BIN / "flask", "--app", "host", "turnwire", "doctor")
    assert "goes to demo (TURNWIRE_AGENT_NAME)" in doctor.stdout


def test_gunicorn_binds_to_the_prefixed_port_before_the_general_one(tmp_path):
    (script := tmp_path / "bind.py").write_text("from turnwire.gunicorn_conf import bind; print(bind)")
    with closing(Server(tmp_path, env={"PORT": "the host's own", "TURNWIRE_PORT": "81"})) as server:
        assert server.run(script).stdout == "127.0.0.1:81\n"
        server.env |= {"PORT": "82", "TURNWIRE_PORT": "tcp://10.0.0.1:5002"}
        assert server.run(script).stdout == "127.0.0.1:82\n"


def test_the_package_refuses_a_gunicorn_whose_private_handlers_are_unknown():
    (setup := ConfigParser()).read(ROOT / "setup.cfg")
    requirements = map(Requirement, setup["options"]["install_requires"].split())
    [allowed] = [each.specifier for each in requirements if each.name == "gunicorn"]

    assert version("gunicorn") in allowed
    assert "28.0.0" not in allowed


def test_alone_the_same_variable_stops_gunicorn_with_one_plain_line(tmp_path):
    with closing(Server(tmp_path, env=HOSTS_ORIGINS)) as server:
        done = subprocess.run(GUNICORN, env=server.env, capture_output=True, text=True, timeout=90)

    assert done.returncode != 0
    assert "ALLOWED_ORIGINS: expected an origin" in done.stderr
    assert "Traceback" not in done.stderr
