"""Workers are killed and frozen."""

import json

import psutil

from tests.faults.clients import ask_fake
from tests.support.client import wait_for
from tests.support.reader import Reader
from tests.support.scripted import counted, script
from tests.support.server import alive

ENDLESS = script(["count", 10**6, 0.005])
#: Starts a tool that ignores SIGTERM and has left its process group, and says both pids.
STUBBORN_TOOL = """
tool = subprocess.Popen(['sh', '-c', 'trap "" TERM; sleep 300'], start_new_session=True)
say(json.dumps([os.getpid(), tool.pid]))
time.sleep(300)
"""


def read_some(reader, count=20):
    for _ in range(count):
        reader.until("text-delta")
    return reader


def processes_of(stream):
    return [psutil.Process(pid) for pid in json.loads(stream.until("text-delta").data["text"])]


def assert_interrupted_with_all_that_was_shown(cluster, ids, readers):
    [text] = {reader.finish().text for reader in readers}
    assert {reader.last.event for reader in readers} == {"agent-error"}
    assert text == counted(len(text.split()))
    assert cluster.turn(ids).status == "interrupted"
    assert cluster.nodes[1].history(ids["session_id"])[1] == ("assistant", text)


def test_killing_a_turns_worker_keeps_all_that_was_shown_and_lets_the_next_turn_run(cluster):
    owner, other = cluster
    ids = owner.prompt(ENDLESS)
    waiting = owner.prompt("next", session_id=ids["session_id"])
    readers = [read_some(Reader(nodes, ids)) for nodes in ([owner, other], [other])]

    killed = owner.kill_worker()

    assert_interrupted_with_all_that_was_shown(cluster, ids, readers)
    assert Reader([other], waiting).finish().text == "next"
    owner.await_workers(replacing=[killed])


def test_killing_a_viewers_worker_harms_neither_the_turn_nor_the_viewer(cluster, gate):
    owner, other = cluster
    ids = owner.prompt(script(["count", 200, 0.005], gate.step, ["count", 200]))
    reader = read_some(Reader([other, owner], ids))

    killed = other.kill_worker()
    gate.open()

    assert (reader.finish().text, reader.last.event) == (counted(200) * 2, "done")
    assert reader.connections > 1
    other.await_workers(replacing=[killed])


def test_a_killed_workers_agent_processes_are_ended_and_no_others(cluster):
    owner, other = cluster
    warm = psutil.Process(int(ask_fake(owner).finish().text))
    with ask_fake(owner, STUBBORN_TOOL) as doomed, ask_fake(other, STUBBORN_TOOL) as spared:
        orphans, bystanders = [warm, *processes_of(doomed)], processes_of(spared)

        killed = owner.kill_worker()

        wait_for(lambda: not any(map(alive, orphans)))
        owner.await_workers(replacing=[killed])
        assert all(map(alive, bystanders))
        other.cancel(spared.ids)


def test_a_pending_approval_is_refused_when_its_worker_is_killed(cluster):
    owner, other = cluster
    reader = Reader([other], ids := owner.prompt(script(["approve", "call"])))
    reader.until("permission-request")

    killed = owner.kill_worker()

    assert reader.finish().last.event == "agent-error"
    assert other.respond(ids, "call", True).status_code == 409
    owner.await_workers(replacing=[killed])


def test_a_worker_frozen_past_its_lease_cannot_write_to_its_turn_again(cluster):
    owner, other = cluster
    ids = owner.prompt(ENDLESS)
    there, here = (read_some(Reader([node], ids)) for node in (other, owner))

    with cluster.frozen(owner):
        there.finish()
        assert other.turn("meanwhile", session_id=ids["session_id"]).text == "meanwhile"

    assert_interrupted_with_all_that_was_shown(cluster, ids, [there, here])
    wait_for(lambda: cluster.rows("workers") == 2, what="a new lease")
    after = owner.turn(script(["count", 30, 0.05]), session_id=ids["session_id"])
    assert (after.text, after.last.event, cluster.node_of(after.ids)) == (counted(30), "done", owner)


def test_a_worker_frozen_within_its_lease_keeps_its_turn(cluster, gate):
    owner, other = cluster
    reader = Reader([other], owner.prompt(gate.between()))
    reader.until("text-delta")

    with cluster.frozen(owner):
        for _ in range(5):
            reader.until("heartbeat")
    gate.open()

    assert (reader.finish().text, reader.last.event) == ("before after", "done")


def test_an_adapter_that_calls_exit_fails_only_its_own_turn(serve, gate):
    server = serve()
    with server.start(gate.between()) as bystander:
        exited = server.turn(script("partial", ["exit"]))
        gate.open()

        assert (exited.text, exited.last.event) == ("partial", "agent-error")
        assert (bystander.finish().text, bystander.last.event) == ("before after", "done")


def test_after_the_whole_server_is_killed_a_restart_ends_its_turns_and_its_orphans(launch):
    [node] = cluster = launch(nodes=1)
    with ask_fake(node, STUBBORN_TOOL) as stream:
        orphans = processes_of(stream)
        waiting = node.prompt("say('next')", session_id=stream.session_id)
        node.kill()
    assert all(map(alive, orphans))

    node.launch()

    cluster.await_status(stream.ids, "interrupted", seconds=15)
    assert Reader(cluster, stream.ids).finish().text == stream.text
    assert Reader(cluster, waiting).finish().text == "next"
    wait_for(lambda: not any(map(alive, orphans)))


def test_workers_forked_from_a_preloaded_app_share_nothing_but_the_database(launch):
    [node] = cluster = launch(nodes=1, workers=2, flags=["--preload"], fresh=True)
    turns = [node.prompt(script(["count", 100, 0.01])) for _ in range(6)]
    readers = [Reader(cluster, ids, seed=seed, hang_up_within=20) for seed, ids in enumerate(turns)]
    assert {reader.finish().text for reader in readers} == {counted(100)}
    assert {pid for (pid,) in cluster.db.run("SELECT pid FROM workers")} == {w.pid for w in node.workers}

    for worker in (killed := node.workers):
        worker.kill()
    node.await_workers(replacing=killed)

    assert ask_fake(node, "say('forked again')").finish().text == "forked again"
    assert "Warning" not in node.log
    assert [each.status for each in node.process.net_connections("tcp")] == [psutil.CONN_LISTEN]
    assert not [each for each in node.process.open_files() if "turnwire.db" in each.path]
    node.stop()
    assert "Traceback" not in node.log
