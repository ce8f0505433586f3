"""The database is locked, restarts, fills its disk, or loses what it had committed."""

from contextlib import contextmanager

import psutil
import psycopg
import pytest

from tests.faults.clients import ask_fake, assert_overloaded
from tests.faults.cluster import Node
from tests.support.client import wait_for
from tests.support.databases import only_postgres
from tests.support.reader import Reader
from tests.support.scripted import counted, script
from tests.support.server import alive


@contextmanager
def stopped(postgres, *, crash=False):
    postgres.stop(crash=crash)
    try:
        yield
    finally:
        postgres.start()


def only_heartbeats(stream, count):
    """Read until so many have come in a row."""
    while [frame.event for frame in stream.frames[-count:]] != ["heartbeat"] * count:
        next(stream)


def assert_outage_only_delays(cluster, gate, outage, heartbeats):
    owner, other = cluster
    paced = owner.prompt(script(["count", 400, 0.01], gate.step))
    flood = other.prompt(script("go ", gate.step, ["count", 5000]))
    brief = owner.prompt(gate.between())
    waiting = other.prompt("next", session_id=brief["session_id"])
    streams = [node.stream(ids, cursor=0) for ids in (paced, flood, brief) for node in cluster]
    for stream in streams:
        stream.until("text-delta")

    with outage:
        gate.open()
        for stream in streams:
            only_heartbeats(stream, heartbeats)
        assert [stream.text for stream in streams[2:]] == ["go "] * 2 + ["before "] * 2

    expected = [counted(400), "go " + counted(5000), "before after"]
    assert [stream.finish().text for stream in streams] == [text for text in expected for _ in cluster]
    assert {stream.last.event for stream in streams} == {"done"}
    assert Reader(cluster, waiting).finish().text == "next"
    assert not any("lost its lease" in node.log for node in cluster)


def test_a_write_lock_held_past_the_lease_delays_deltas_but_no_heartbeat_and_loses_nothing(cluster, gate):
    assert_outage_only_delays(cluster, gate, cluster.write_lock(), heartbeats=36)


@only_postgres
@pytest.mark.parametrize("crash", [False, True], ids=["restart", "crash"])
def test_a_restart_delays_deltas_but_no_heartbeat_and_loses_nothing(cluster, gate, postgres, crash):
    assert_outage_only_delays(cluster, gate, stopped(postgres, crash=crash), heartbeats=6)


@only_postgres
def test_connections_that_are_cut_again_and_again_lose_and_repeat_nothing(cluster):
    turns = [node.prompt(script(["count", 600, 0.005])) for node in [*cluster] * 3]
    cut = (
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity"
        " WHERE datname = current_database() AND application_name = 'turnwire'"
    )
    readers = [Reader(cluster.nodes[::-1], ids, seed=seed) for seed, ids in enumerate(turns)]

    with psycopg.connect(cluster.database_url, autocommit=True) as admin:
        for _ in range(25):
            for _ in range(20):
                readers[0].until("text-delta")
            admin.execute(cut)

    assert {(reader.finish().text, reader.last.event) for reader in readers} == {(counted(600), "done")}


def test_a_cancel_stops_the_work_while_the_database_is_locked(cluster):
    owner, _ = cluster
    with ask_fake(owner, "say(str(os.getpid())); time.sleep(300)") as stream:
        agent = psutil.Process(int(stream.until("text-delta").data["text"]))

        with cluster.write_lock():
            owner.cancel(stream.ids)
            wait_for(lambda: not alive(agent))

        assert stream.until("done").data["finish_reason"] == "cancelled"


def test_a_prompt_that_cannot_be_stored_in_time_is_refused_and_never_runs(launch):
    [node] = cluster = launch(nodes=1, database_timeout_seconds=1)

    with cluster.write_lock():
        assert_overloaded(node.post("/api/chat/prompt", {"text": "refused"}), "database")

    assert node.turn("accepted").text == "accepted"
    assert cluster.rows("turns") == 1


@only_postgres
def test_a_worker_that_starts_during_an_outage_waits_for_the_database(cluster, postgres):
    node, _ = cluster
    with stopped(postgres):
        killed = node.kill_worker()
        wait_for(lambda: "cannot connect to PostgreSQL" in node.log, 60)

    node.await_workers(replacing=[killed])
    assert node.turn("back").text == "back"


def test_a_full_disk_fails_turns_clearly_on_every_worker_and_room_brings_all_back(cluster, gate):
    owner, other = cluster
    ids = owner.prompt(gate.between())
    streams = [node.stream(ids, cursor=0) for node in cluster]
    for stream in streams:
        stream.until("text-delta")

    with cluster.full_disk():
        gate.open()
        for stream in streams:
            assert "disk is full" in stream.until("agent-error").data["error_message"]
            assert stream.finish().text == "before "
        assert_overloaded(other.post("/api/chat/prompt", {"text": "no room"}), "disk is full")
        assert other.history(ids["session_id"])[0][0] == "user"

    cluster.await_status(ids, "failed")
    assert other.turn("room", session_id=ids["session_id"]).text == "room"
    assert other.history(ids["session_id"])[1] == ("assistant", "before ")


def test_events_that_the_database_loses_fail_the_turn_and_are_never_passed_over(
    serve, database_url, db, gate
):
    """As after a failover to a replica that lagged."""
    server = serve(database_url=database_url)
    with server.start(gate.between()) as live:
        live.until("text-delta")
        with db.transaction() as sql:
            sql.run("DELETE FROM journal WHERE first = 2")
        gate.open()

        assert "lost part of this answer" in live.until("agent-error").data["error_message"]
    assert server.stream(live.ids, cursor=0).finish().events == ["session-created", "agent-error"]
    assert server.turn("next", session_id=live.session_id).text == "next"


def test_a_server_refuses_a_database_from_a_newer_release_in_one_line(tmp_path, database_url, db):
    with db.transaction() as sql:
        sql.run("UPDATE turnwire_version SET version_num = '9999'")
    node = Node(tmp_path, fresh=True, database_url=database_url)

    with pytest.raises(AssertionError, match="the server exited"), node:
        pass

    assert node.process.returncode != 0
    assert "from a newer Turnwire" in node.log
    assert "Traceback" not in node.log
    assert db.run("SELECT version_num, (SELECT count(*) FROM workers) FROM turnwire_version") == [("9999", 0)]
