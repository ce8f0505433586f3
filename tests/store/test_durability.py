"""On SQLite, what a power cut must not undo waits for the disk, and nothing else does."""

import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from tests.support import install
from tests.support.client import Client, wait_for
from tests.support.databases import only_sqlite
from tests.support.records import add_session
from tests.support.scripted import counted, script
from tests.support.server import Server
from turnwire import store

#: How long a request that does not wait for the disk is given to show that.
GRACE_SECONDS = 0.4


class Disk:
    """Stands between the servers and the kernel's fsync."""

    def __init__(self, folder):
        if not (compiler := shutil.which("cc")):
            install.missing("A C compiler", "sudo apt-get install gcc libc6-dev")
        library, source = folder / "slow_disk.so", Path(__file__).with_name("slow_disk.c")
        subprocess.run([compiler, "-shared", "-fPIC", "-o", library, source], check=True)
        self._held, self._broken = folder / "held", folder / "broken"
        self.env = {
            "LD_PRELOAD": str(library),
            "DISK_HELD": str(self._held),
            "DISK_BROKEN": str(self._broken),
        }

    def held(self):
        return _present(self._held)

    def broken(self):
        return _present(self._broken)

    def delays(self, *requests):
        """The results of the requests, none of which may return before the disk has."""
        with ThreadPoolExecutor(len(requests)) as pool:
            with self.held():
                asked = [pool.submit(request) for request in requests]
                early = [asked.index(each) for each in wait(asked, GRACE_SECONDS).done]
            assert not early
            return [each.result() for each in asked]


@contextmanager
def _present(path):
    path.touch()
    try:
        yield
    finally:
        path.unlink()


@pytest.fixture(scope="module")
def disk(tmp_path_factory):
    return Disk(tmp_path_factory.mktemp("disk"))


@pytest.fixture(scope="module")
def servers(tmp_path_factory, disk):
    folder = tmp_path_factory.mktemp("durability")
    with Server(folder, fresh=True, env=disk.env) as one, Server(folder, fresh=True, env=disk.env) as other:
        yield one, other


@pytest.fixture(scope="module")
def clients(servers):
    """One user on each of two workers. The key has a rate limit, whose counting must not wait."""
    key = servers[0].user("ada", "--rpm", "1000").key
    return [Client(server.url, key) for server in servers]


@pytest.fixture
def ada(clients):
    return clients[0]


def test_a_prompt_and_its_repeat_are_answered_once_they_are_on_the_disk(ada, disk):
    def prompt():
        return ada.post("/api/chat/prompt", {"text": "hi"}, headers={"Idempotency-Key": "once"})

    assert [each.status_code for each in disk.delays(prompt, prompt) + disk.delays(prompt)] == [200] * 3


def test_on_every_worker_the_last_words_go_ahead_and_done_waits_for_the_disk(clients, disk, gate):
    ids = clients[0].prompt(script(gate.step, ["count", 20, 0.005], "end"))
    with ThreadPoolExecutor() as pool:
        with disk.held():
            streams = [client.stream(ids, cursor=0) for client in clients]
            finished = [pool.submit(stream.finish) for stream in streams]
            gate.open()
            wait_for(lambda: all(stream.text == counted(20) + "end" for stream in streams))
            wait_for(lambda: len(clients[0].history(ids["session_id"])) == 2)
            streams.append(late := clients[1].stream(ids, cursor=0))
            finished.append(pool.submit(late.finish))
            wait_for(lambda: late.text.endswith("end"))
            wait(finished, GRACE_SECONDS)
            assert not any("done" in stream.events for stream in streams)

        assert [each.result().last.event for each in finished] == ["done"] * 3


def test_an_answer_without_streaming_waits_for_the_disk(ada, disk, gate, servers):
    def complete():
        steps = script(["write", "begun", "", False], gate.step, "end")
        return ada.post(
            "/v1/chat/completions", {"model": "scripted", "messages": [{"role": "user", "content": steps}]}
        )

    with ThreadPoolExecutor() as pool:
        asked = pool.submit(complete)
        wait_for(lambda: list(servers[0].home.rglob("begun")))
        ada.turn("by the end of this turn, that prompt is on the disk")
        [answer] = disk.delays(lambda: gate.open() or asked.result())

    assert answer.json()["choices"][0]["message"]["content"] == "end"


def test_a_tool_call_does_not_begin_before_the_disk_has_it(ada, disk, gate):
    with ada.start(script(gate.step, ["call", "c1"]), execution_mode="autonomous") as stream:
        [result] = disk.delays(lambda: gate.open() or stream.until("tool-result"))

    assert result.data["output"] == "ran"


def test_a_stop_while_a_tool_call_waits_for_the_disk_keeps_it_from_beginning(ada, disk, gate):
    steps = script(gate.step, ["event", "ToolCall", "c1", "shell", {}], ["approve", "c1"])
    with ada.start(steps, execution_mode="autonomous") as stream:
        with disk.held():
            gate.open()
            stream.until("tool-call")
            ada.cancel(stream.ids)

        assert stream.finish().text == "refused "


def test_whatever_else_a_user_changes_is_confirmed_once_it_is_on_the_disk(ada, disk):
    doomed, renamed = (ada.turn("hi").session_id for _ in range(2))
    with ada.start(script(["approve", "c1"]), execution_mode="approval") as stream:
        stream.until("permission-request")
        responses = disk.delays(
            lambda: ada.respond(stream.ids, "c1", False),
            lambda: ada.request("DELETE", f"/api/sessions/{doomed}"),
            lambda: ada.request("PATCH", f"/api/sessions/{renamed}", {"title": "New"}),
            lambda: ada.post("/api/files/upload", files={"file": ("a.txt", b"text")}),
        )

    assert [each.status_code for each in responses] == [200] * 4


def test_an_ending_that_cannot_reach_the_disk_is_not_called_done(ada, disk, gate):
    with ada.start(script(gate.step, "end")) as stream, disk.broken():
        gate.open()

        assert "disk is full or failing" in stream.until("agent-error").data["error_message"]
        assert ada.post("/api/chat/prompt", {"text": "hi"}).status_code == 503


@pytest.mark.parametrize(
    "code",
    [
        "ai.submit('hi', user='ada')",
        "ai.ask('hi', user='ada')",
        "sys.argv[1:] = ['keys', 'revoke', 'bob']; runpy.run_module('turnwire', run_name='__main__')",
    ],
    ids=["submit", "ask", "revoke"],
)
def test_another_process_confirms_nothing_that_the_disk_refused(servers, clients, disk, code):
    servers[0].user("bob")
    host = f"import flask, runpy, sys, turnwire; ai = turnwire.Turnwire(flask.Flask('host')); {code}"
    with disk.broken():
        ran = subprocess.run([sys.executable, "-c", host], env=servers[0].env, capture_output=True, text=True)

    assert ran.returncode == 1
    assert "disk is full or failing (Input/output error)" in ran.stderr


@only_sqlite
def test_commits_that_come_during_one_fsync_share_the_next(db, monkeypatch):
    syncs, held, fsync = [], threading.Event(), os.fsync

    def slow(file):
        syncs.append(store.sessions.count(db, store.Scope("ann")))
        held.wait(30)
        fsync(file)

    monkeypatch.setattr(os, "fsync", slow)
    with ThreadPoolExecutor(20) as pool:
        added = [pool.submit(add_session, db)]
        wait_for(lambda: syncs)
        added += [pool.submit(add_session, db) for _ in range(19)]
        wait_for(lambda: store.sessions.count(db, store.Scope("ann")) == 20)
        assert not wait(added, GRACE_SECONDS).done
        held.set()

    assert syncs == [1, 20]


@only_sqlite
def test_a_database_that_syncs_every_commit_still_works(database_url):
    with closing(store.connect(database_url, synchronous="full")) as db:
        session = add_session(db)
        db.sync()

        assert store.sessions.get(db, session.id) == session
