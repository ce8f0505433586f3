"""A turn that continues passes from one node to another, and can be reached from any while it has none."""

import signal

import pytest

from tests.support.client import wait_for
from tests.support.reader import Reader
from tests.support.scripted import script

CONTINUING = {"scripted": {"runtime": "scripted", "on_interrupt": "continue"}}


@pytest.fixture
def continuing(launch):
    return lambda **settings: launch(agents=CONTINUING, **{"park_seconds": 0.2} | settings)


def read(cluster, ids):
    return Reader(cluster.nodes, ids, consecutive=False)


def park(cluster, *steps, **fields):
    """A turn that waits for its user on the first node, and the stream so far."""
    stream = read(cluster, cluster.nodes[0].prompt(script("before ", *steps), **fields))
    next(frame for frame in stream if frame.event in ("permission-request", "question"))
    cluster.await_status(stream.ids, "paused")
    return stream


def test_a_parked_turn_holds_nothing_and_any_node_can_answer_stop_replace_or_delete_it(continuing):
    cluster = continuing()
    first, other = cluster
    idle = first.count("greenlets")
    streams = [park(cluster, ["call", "a"], "after") for _ in range(4)]
    for stream in streams:
        stream.close()
    wait_for(lambda: first.count("greenlets") <= idle)
    first.restart()
    answered, stopped, replaced, deleted = (stream.ids for stream in streams)
    assert other.get("/api/chat/active").json() == [each.ids | {"needs_input": True} for each in streams]

    queued = other.prompt("next", session_id=answered["session_id"])
    assert other.respond(answered, "a", True).status_code == 200
    assert first.respond(answered, "a", False).status_code == 409
    assert (read(cluster, answered).finish().text, read(cluster, queued).finish().text) == (
        "before after",
        "next",
    )

    other.cancel(stopped)
    assert read(cluster, stopped).finish().events[-3:] == ["permission-resolved", "tool-error", "done"]
    assert first.respond(stopped, "a", True).status_code == 409

    busy = other.post(
        "/api/chat/prompt", {"text": "no", "on_busy": "reject", "session_id": replaced["session_id"]}
    )
    assert busy.status_code == 409
    other.turn("instead", session_id=replaced["session_id"], on_busy="interrupt")
    assert [text for _, text in first.history(replaced["session_id"])][1:] == [
        "before ",
        "instead",
        "instead",
    ]

    assert other.request("DELETE", f"/api/sessions/{deleted['session_id']}").ok
    assert first.get("/api/chat/active").json() == []


def test_a_parked_approval_lapses_as_a_refusal_and_so_do_the_turns_later_ones(continuing):
    cluster = continuing(approval_seconds=2)

    stream = park(cluster, ["call", "a"], ["call", "b"], "after").finish()

    assert stream.data("permission-resolved") == [{"call_id": "a", "approved": False, "cause": "lapsed"}]
    assert [error["call_id"] for error in stream.data("tool-error")] == ["a", "b"]
    assert (stream.text, stream.last.event) == ("before after", "done")


def test_a_stop_on_a_worker_that_has_lost_the_turn_stops_it_where_it_now_runs(continuing, gate):
    cluster = continuing(lease_seconds=1)
    first, other = cluster
    ids = first.prompt(gate.between())
    stream = Reader([other], ids, consecutive=False)
    stream.until("text-delta")

    with cluster.frozen(first):
        assert stream.until("resumed").data == {"reason": "crash"}
    first.cancel(ids)

    assert (stream.finish().last.data["finish_reason"], stream.text) == ("cancelled", "before ")


def test_a_turn_ends_as_interrupted_after_max_resumes_and_deploys_do_not_count(continuing, gate):
    cluster = continuing(nodes=1, max_resumes=1, drain_seconds=60)
    [node] = cluster
    stream = read(cluster, node.prompt(gate.between()))
    stream.until("text-delta")

    for _ in range(2):
        node.stop()
        node.launch()
        assert stream.until("resumed").data == {"reason": "deploy"}
    node.kill_worker()
    assert stream.until("resumed").data == {"reason": "crash"}
    node.kill_worker()

    assert (stream.finish().last.event, stream.text) == ("agent-error", "before ")
    assert cluster.turn(stream.ids).status == "interrupted"
    node.await_workers()


def test_a_client_that_cannot_reconnect_is_served_to_the_end_through_a_reload(continuing, gate):
    cluster = continuing(nodes=1, drain_seconds=60)
    [node] = cluster
    old = node.workers
    body = {"model": "scripted", "messages": [{"role": "user", "content": gate.between()}], "stream": True}
    stream = node.sse("POST", "/v1/chat/completions", body, headers={"X-Session-Id": "mine"})
    next(frame for frame in stream if frame.data["choices"][0]["delta"].get("content"))

    node.process.send_signal(signal.SIGHUP)
    wait_for(lambda: "paused=deploy" in node.log)
    gate.open()

    *chunks, done = (frame.data for frame in stream.finish().frames)
    assert "".join(chunk["choices"][0]["delta"].get("content") or "" for chunk in chunks) == "before after"
    assert done == "[DONE]"
    node.await_workers(replacing=old)


def test_a_stop_that_could_not_be_stored_is_not_confirmed_since_a_crash_would_undo_it(continuing):
    [node] = cluster = continuing(nodes=1, database_timeout_seconds=1)
    stream = read(cluster, node.prompt(script("before ", ["sleep", 300])))
    stream.until("text-delta")
    stop = {"stream_id": stream.ids["stream_id"], "cancel": True}

    with cluster.write_lock():
        assert node.post("/api/chat/abort", stop).status_code == 503
        killed = node.kill_worker()
    node.await_workers(replacing=[killed])

    assert node.post("/api/chat/abort", stop).status_code == 200
    assert stream.finish().last.data["finish_reason"] == "cancelled"
