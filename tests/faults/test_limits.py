"""Each cap on a worker, at it and past it; and what a server costs when it is left alone."""

import time

import psutil

from tests.faults.clients import ask_fake, assert_overloaded
from tests.support.client import wait_for
from tests.support.reader import Reader
from tests.support.scripted import script
from tests.support.server import alive
from turnwire import store
from turnwire.adapters.events import now_ms
from turnwire.store.tokens import Token

BUSY = "say('busy'); time.sleep(300)"


def warm_process(node):
    stream = ask_fake(node).finish()
    return stream.session_id, psutil.Process(int(stream.text))


def test_past_max_running_turns_and_max_streams_only_new_work_is_refused(launch):
    [node] = cluster = launch(nodes=1, max_running_turns=2, max_streams=2)
    with node.start(script(["approve", "call"])) as asking, node.start(script("a", ["sleep", 300])) as busy:
        asking.until("permission-request")
        busy.until("text-delta")

        assert_overloaded(node.post("/api/chat/prompt", {"text": "third"}), "max_running_turns")
        assert_overloaded(node.get(f"/api/chat/stream/{busy.ids['stream_id']}"), "max_streams")
        assert_overloaded(
            node.post("/ask_question", {"question": "third", "project_name": "p"}), "max_streams"
        )
        assert (cluster.rows("sessions"), cluster.rows("turns")) == (2, 2)

        assert node.get("/health").ok
        assert node.respond(asking.ids, "call", True).ok
        node.cancel(busy.ids)
        assert asking.finish().text == "allowed "
        assert busy.until("done").data["finish_reason"] == "cancelled"
    wait_for(lambda: not node.count("streams"))
    assert node.turn("room again").text == "room again"


def test_past_max_agent_processes_a_new_turn_is_refused_and_an_accepted_one_waits(launch, gate):
    [node] = cluster = launch(nodes=1, max_agent_processes=2)
    _, warm = warm_process(node)
    ahead = node.prompt(gate.between())
    accepted = node.prompt("say('at last')", agent_name="fake", session_id=ahead["session_id"])
    with ask_fake(node, BUSY) as first, ask_fake(node, BUSY) as second:
        first.until("text-delta")
        second.until("text-delta")
        wait_for(lambda: not alive(warm), what="the warm process to make way")

        refused = node.post("/api/chat/prompt", {"text": BUSY, "agent_name": "fake"})
        gate.open()
        cluster.await_status(ahead, "completed")

        assert_overloaded(refused, "max_agent_processes")
        assert node.turn("needs no process").text == "needs no process"
        assert (cluster.turn(accepted).status, len(cluster.agent_processes())) == ("waiting", 2)
        node.cancel(first.ids)
        assert Reader(cluster, accepted).finish().text == "at last"
        node.cancel(second.ids)


def test_past_max_warm_processes_the_longest_idle_one_is_ended(launch):
    [node] = launch(nodes=1, max_warm_processes=2)
    (session, first), (_, second) = warm_process(node), warm_process(node)
    assert ask_fake(node, session_id=session).finish().text == str(first.pid)
    assert alive(second)

    _, third = warm_process(node)

    wait_for(lambda: not alive(second))
    assert alive(first) and alive(third)


def test_a_process_is_kept_for_warm_seconds_and_no_longer(launch):
    [node] = launch(nodes=1, warm_seconds=2)
    answer = ask_fake(node, "say(f'{os.getpid()} {time.time()}')").finish()
    pid, answered_at = answer.text.split()

    wait_for(lambda: not psutil.pid_exists(int(pid)))

    assert time.time() - float(answered_at) >= 2
    assert ask_fake(node, "say('cold')", session_id=answer.session_id).finish().text == "cold"


def test_housekeeping_leaves_only_history_and_what_is_still_in_use(launch, gate):
    brief = dict.fromkeys(["stream_ttl_seconds", "idempotency_ttl_seconds"], 0.5)
    one, other = cluster = launch(housekeeping_seconds=0.2, **brief)
    running = one.prompt(gate.between())
    for number, node in enumerate([one, other] * 3):
        body = {"text": script(["count", 50], ["approve", "call"]), "session_id": "kept"}
        ids = node.post("/api/chat/prompt", body, headers={"Idempotency-Key": str(number)}).json()
        with node.stream(ids) as stream:
            stream.until("permission-request")
            node.respond(ids, "call", True)
            stream.finish()
    with cluster.db.transaction() as sql:
        for name, expires_at in {"expired": now_ms(), "valid": now_ms() + 10**7}.items():
            store.tokens.insert(sql, Token(name, "kept", None, expires_at, expires_at))
    left = {"turns": 1, "journal": 2, "approvals": 0, "receipts": 0, "tokens": 1, "messages": 13}

    wait_for(lambda: {table: cluster.rows(table) for table in left} == left, what=left)

    assert one.stream(ids).finish().events == ["error"]
    assert len(other.history("kept")) == 12
    with other.stream(running) as stream:
        gate.open()
        assert stream.finish().text == "before after"


def test_an_idle_server_uses_next_to_no_cpu(cluster):
    def cpu_seconds():
        return sum(sum(node.worker.cpu_times()[:2]) for node in cluster)

    for node in cluster:
        node.turn("warm up")
    before = cpu_seconds()
    time.sleep(4)

    assert cpu_seconds() - before < 0.05 * 4 * 2  # 5% of a core each, which leaves room for a slow machine
