"""Stop, while PostgreSQL is down."""

import time
from contextlib import ExitStack, contextmanager

import psutil
import pytest

from tests.faults.clients import ask_fake
from tests.faults.cluster import FAKE
from tests.faults.test_database import only_heartbeats, stopped
from tests.faults.test_pauses import CONTINUING
from tests.support.client import Client, wait_for
from tests.support.databases import only_postgres
from tests.support.scripted import script
from tests.support.server import BIN, alive

pytestmark = only_postgres

BUSY = "say(str(os.getpid())); time.sleep(300)"
HOST = """
import flask, turnwire

app = flask.Flask(__name__)
turnwire.Turnwire(app, audience="team", authenticate=lambda request: request.headers.get("X-User"))
"""


@contextmanager
def frozen(postgres):
    """Its connections stay open and answer nothing, as when its machine has vanished."""
    postmaster = psutil.Process(postgres._process.pid)
    postmaster.suspend()
    processes = [postmaster, *postmaster.children()]
    try:
        for process in processes:
            process.suspend()
        yield
    finally:
        for process in processes:
            process.resume()


def agent_of(stream):
    return psutil.Process(int(stream.until("text-delta").data["text"]))


def stop(client, stream, *, cancel=True):
    return client.post(
        "/api/chat/abort", {"stream_id": stream.ids["stream_id"], "cancel": cancel}
    ).status_code


@pytest.mark.parametrize("outage", [stopped, frozen])
def test_the_work_stops_promptly_and_the_ending_is_stored_later(launch, postgres, outage):
    [node] = cluster = launch(nodes=1, database_timeout_seconds=30)
    with ask_fake(node, BUSY) as stream:
        agent = agent_of(stream)

        with outage(postgres):
            began = time.monotonic()
            assert stop(node, stream) == 200
            wait_for(lambda: not alive(agent))
            assert time.monotonic() - began < 10

        assert stream.until("done").data["finish_reason"] == "cancelled"
    assert cluster.turn(stream.ids).status == "cancelled"
    assert node.history(stream.session_id)[1] == ("assistant", str(agent.pid))


def test_a_stop_during_the_outage_follows_a_turn_that_another_worker_has_carried_on(launch, postgres):
    cut_off, other = cluster = launch(agents=CONTINUING, database_timeout_seconds=1, lease_seconds=2)
    with cut_off.start(script("on", ["sleep", 300])) as stream, ExitStack() as freeze:
        stream.until("text-delta")
        with stopped(postgres):
            assert stop(cut_off, stream) == 200
            freeze.enter_context(cluster.frozen(cut_off))
        with other.stream(stream.ids, cursor=0) as elsewhere:
            elsewhere.until("resumed")

    cluster.await_status(stream.ids, "cancelled", 30)


def test_local_mode_still_refuses_other_machines_and_an_abort_without_cancel_stops_nothing(launch, postgres):
    [node] = launch(nodes=1, database_timeout_seconds=1)
    with node.start(script(["sleep", 300])) as stream, stopped(postgres):
        assert stop(Client(node.url, headers={"X-Forwarded-For": "192.0.2.1"}), stream) == 403
        assert stop(node, stream, cancel=False) == 503
        assert stop(node, stream) == 200


def test_only_the_owners_key_stops_a_turn_and_it_is_good_for_nothing_else(serve, database_url, postgres):
    server = serve(database_url=database_url, database_timeout_seconds=1, agents={"fake": FAKE})
    ann, bob, narrow = server.user("ann"), server.user("bob"), server.user("ann", "--agent", "scripted")
    forged = Client(server.url, ann.key[:-4] + "0000")
    with ask_fake(ann, BUSY) as stream, bob.start(script(["sleep", 300])):
        agent = agent_of(stream)
        assert narrow.get("/api/chat/active").ok

        with stopped(postgres):
            assert [stop(other, stream) for other in (bob, narrow, forged, server)] == [503, 503, 503, 401]
            assert ann.get("/api/chat/agents").status_code == 503
            assert alive(agent)

            assert stop(ann, stream) == 200
            wait_for(lambda: not alive(agent))

        assert stream.until("done").data["finish_reason"] == "cancelled"


def test_the_hosts_own_check_decides_who_stops_a_turn(serve, tmp_path, database_url, postgres):
    (tmp_path / "host.py").write_text(HOST)
    command = [BIN / "gunicorn", "--config", "python:turnwire.gunicorn_conf", "host:app"]
    server = serve(command=command, database_url=database_url, database_timeout_seconds=1)
    ann, bob = (Client(server.url, headers={"X-User": name}) for name in ("ann", "bob"))
    with ann.start(script("on", ["sleep", 300])) as stream:
        stream.until("text-delta")

        with stopped(postgres):
            assert [stop(client, stream) for client in (server, bob, ann)] == [401, 503, 200]

        assert stream.until("done").data["finish_reason"] == "cancelled"


def test_a_worker_knows_the_current_keys_of_a_turn_that_another_worker_accepted(launch, postgres, gate):
    leaving, staying = cluster = launch(database_timeout_seconds=1, drain_seconds=200)
    ann, former = leaving.user("ann"), staying.user("ann")
    first = ann.prompt(gate.between())
    ids = ann.prompt(script("on", ["sleep", 300]), session_id=first["session_id"])
    leaving.process.terminate()
    wait_for(lambda: "draining: waiting" in leaving.log)
    gate.open()
    with staying.stream(ids) as stream:
        stream.until("text-delta")
        assert former.get("/api/chat/active").ok
        assert staying.cli("keys", "revoke", former.key).returncode == 0
        only_heartbeats(stream, 12)  # a worker reads the keys again every second

        with stopped(postgres):
            assert [stop(Client(staying.url, each.key), stream) for each in (former, ann)] == [503, 200]

        assert stream.until("done").data["finish_reason"] == "cancelled"
    assert cluster.node_of(ids) is staying
