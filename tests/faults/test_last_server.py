"""The only server is told to stop, and its clients have nowhere else to go."""

import signal
import socket
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest

from tests.faults.clients import assert_overloaded
from tests.support.client import wait_for
from tests.support.databases import only_sqlite
from tests.support.reader import CUT_OFF
from tests.support.scripted import script
from tests.support.server import BIN, GUNICORN, ROOT, SERVE, Server

DRAINING = "draining: waiting"
WORKER_ALONE = [
    *(BIN / "gunicorn", "-k", "turnwire.gunicorn.Worker", "--no-control-socket", "--bind=127.0.0.1:{port}"),
    *("--pythonpath", ROOT, "wsgi:app"),
]
#: Does what systemd does for a socket unit, and then runs its arguments.
ACTIVATE = """
import os, socket, sys
listener = socket.create_server(("127.0.0.1", int(os.environ["PORT"])))
os.set_inheritable(os.dup2(listener.fileno(), 3), True)
os.execve(sys.argv[1], sys.argv[1:], os.environ | {"LISTEN_FDS": "1", "LISTEN_PID": str(os.getpid())})
"""


def terminate(server):
    """Returns once the drain has begun, which is after gunicorn has closed its own listeners."""
    server.process.terminate()
    wait_for(lambda: DRAINING in server.log, what="the drain to begin")


def listens(process):
    return any(each.status == "LISTEN" for each in process.net_connections("tcp"))


@pytest.mark.parametrize("workers", [1, 3])
def test_clients_can_still_resume_approve_and_stop_their_turns(launch, workers):
    [node] = cluster = launch(nodes=1, workers=workers, drain_seconds=200)
    asking, endless = node.prompt(script(["approve", "call"])), node.prompt(script("on", ["sleep", 300]))
    for ids, event in ((asking, "permission-request"), (endless, "text-delta")):
        with node.stream(ids) as stream:
            stream.until(event)
    busy = {cluster.turn(ids).worker for ids in (asking, endless)}

    terminate(node)
    wait_for(lambda: len(node.workers) == len(busy), what="the idle workers to exit")

    with node.stream(asking, cursor=0) as resumed:
        assert node.respond(asking, "call", True).ok
        assert resumed.finish().text == "allowed "
    wait_for(lambda: len(node.workers) == 1)
    node.cancel(endless)
    node.wait()
    assert (node.process.returncode, cluster.turn(endless).status) == (0, "cancelled")


def test_health_checks_and_prompts_are_refused_and_no_prompt_is_stored(launch, gate):
    [node] = cluster = launch(nodes=1, drain_seconds=200)
    node.prompt(gate.between())

    terminate(node)

    wait_for(lambda: not node.get("/health").ok)
    assert_overloaded(node.get("/health"), "shutting down")
    assert_overloaded(node.post("/api/chat/prompt", {"text": "late"}), "shutting down")
    completion = {"model": "scripted", "messages": [{"role": "user", "content": "late"}]}
    assert node.post("/v1/chat/completions", completion).status_code == 503
    gate.open()
    node.wait()
    assert cluster.rows("turns") == 1


@only_sqlite
def test_a_stream_of_new_requests_does_not_keep_the_server_from_exiting(launch, gate):
    [node] = launch(nodes=1, drain_seconds=200)
    running = node.prompt(gate.between())
    waiting = node.prompt("next", session_id=running["session_id"])
    terminate(node)
    answered, exited = [], threading.Event()

    def pester():
        while not exited.is_set():
            with suppress(*CUT_OFF), socket.create_connection(("127.0.0.1", node.port)):  # it stays silent
                answered.append(node.stream(waiting, cursor=0).finish())

    with ThreadPoolExecutor(4) as pool:
        try:
            for _ in range(4):
                pool.submit(pester)
            wait_for(lambda: len(answered) > 8)
            gate.open()
            node.wait(30)
        finally:
            exited.set()


@only_sqlite
def test_the_port_is_closed_once_another_node_takes_turns(launch, gate):
    leaving, late = launch(drain_seconds=200)
    late.stop()
    with leaving.start(gate.between()) as stream:
        terminate(leaving)
        assert listens(leaving.worker)

        late.launch()

        wait_for(lambda: not listens(leaving.worker))
        gate.open()
        assert stream.finish().text == "before after"
    leaving.wait()


@only_sqlite
def test_after_a_reload_the_old_worker_leaves_connections_to_the_new_one(launch, gate):
    [node] = launch(nodes=1, drain_seconds=200)
    old = node.worker
    with node.start(gate.between()) as stream:
        node.process.send_signal(signal.SIGHUP)

        while listens(old):
            assert node.get("/health").ok

        assert node.turn("new").text == "new"
        gate.open()
        assert stream.finish().text == "before after"
    node.await_workers(replacing=[old])


def test_a_socket_from_systemd_stays_open_too(serve):
    server = serve(command=[sys.executable, "-c", ACTIVATE, *GUNICORN], fresh=True, drain_seconds=200)
    with server.start(script(["sleep", 300])) as stream:
        terminate(server)

        server.cancel(stream.ids)

        assert stream.until("done").data["finish_reason"] == "cancelled"
    server.wait()


@pytest.mark.parametrize("at_once", [True, False], ids=["at once", "later"])
@pytest.mark.parametrize("command", [GUNICORN, SERVE, WORKER_ALONE], ids=["gunicorn", "serve", "no config"])
def test_a_new_server_gets_the_port_and_answers_for_the_old_ones_turns(serve, command, at_once):
    old = serve(command=command, workers=2, drain_seconds=200)
    with (
        old.start(script(["approve", "call"])) as asking,
        closing(Server(old.folder, command=command)) as new,
    ):
        asking.until("permission-request")
        new.url, new.port, new.env["PORT"] = old.url, old.port, str(old.port)

        old.process.terminate()
        wait_for(lambda: at_once or DRAINING in old.log)
        new.launch()

        wait_for(lambda: "Booting worker" in new.log, what="the new server to get the port")
        assert new.turn("new").text == "new"
        assert new.respond(asking.ids, "call", True).ok
        assert asking.finish().text == "allowed "
        old.wait()
