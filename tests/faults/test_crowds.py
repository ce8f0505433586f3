"""Hundreds of requests or turns at once. A frozen worker finds all of a crowd waiting when it wakes."""

import json
from contextlib import ExitStack, closing
from http.client import HTTPConnection

import pytest

from tests.support.client import wait_for
from tests.support.scripted import script
from turnwire import store
from turnwire.engine.turns.leases import TURNS_PER_COMMIT

CROWD = 300
HELD = script("begun", ["sleep", 300])


@pytest.fixture
def send():
    """Sends a request on a connection of its own, and does not wait for the response."""
    with ExitStack() as stack:

        def send(node, method, path, body=None):
            connection = stack.enter_context(closing(HTTPConnection("127.0.0.1", node.port, timeout=90)))
            connection.request(method, path, body and json.dumps(body))
            return connection

        yield send


def test_a_read_and_a_stop_go_ahead_of_a_crowd_of_prompts(launch, send):
    [node] = cluster = launch(nodes=1)
    with node.start(HELD) as stream:
        stream.until("text-delta")
        with cluster.frozen(node):
            crowd = [send(node, "POST", "/api/chat/prompt", {"text": "hi"}) for _ in range(CROWD)]
            stop = send(
                node, "POST", "/api/chat/abort", {"stream_id": stream.ids["stream_id"], "cancel": True}
            )
            listing = send(node, "GET", f"/api/sessions?limit={CROWD}")
        assert stream.finish().last.data["finish_reason"] == "cancelled"

    for connection in [*crowd, stop]:
        with closing(connection):
            assert connection.getresponse().status == 200
    with closing(listing):
        assert len(json.load(listing.getresponse())) < CROWD / 2
    [(before_the_stop,)] = cluster.db.run(
        "SELECT count(*) FROM messages WHERE role = 'user' AND serial < "
        "(SELECT max(serial) FROM messages WHERE session_id = ?)",
        stream.session_id,
    )
    assert before_the_stop < CROWD / 2


def test_a_crowd_does_not_pass_max_streams(launch, send, gate):
    [node] = cluster = launch(nodes=1, max_streams=10)
    body = {"model": "scripted", "stream": True, "messages": [{"role": "user", "content": gate.between()}]}
    with cluster.frozen(node):
        crowd = [send(node, "POST", "/v1/chat/completions", body) for _ in range(60)]

    responses = [connection.getresponse() for connection in crowd]

    assert sorted(response.status for response in responses) == [200] * 10 + [503] * 50
    assert cluster.rows("turns") == 10
    gate.open()
    for connection, response in zip(crowd, responses, strict=True):
        with closing(connection):
            assert (b"after" in response.read()) == (response.status == 200)


def test_a_request_that_ends_without_streaming_leaves_its_seat(launch):
    [node] = launch(nodes=1, max_streams=1)
    stream = f"/api/chat/stream/{node.prompt('hi')['stream_id']}"
    question = {"question": "hi", "project_name": "p"}

    for method, path, body, status in [
        ("HEAD", stream, None, 200),
        ("POST", "/ask_question", question, 200),
        ("POST", "/ask_question", question | {"question": script(["fail", "no"])}, 500),
        ("GET", stream, None, 200),
    ]:
        assert node.request(method, path, body).status_code == status
        wait_for(lambda: node.count("streams") == 0)


def test_a_killed_workers_turns_all_end_although_one_of_them_cannot(serve, database_url):
    server = serve(database_url=database_url, lease_seconds=2)
    *turns, damaged = (server.prompt(HELD) for _ in range(2 * TURNS_PER_COMMIT + 3))
    with closing(store.connect(database_url)) as db:
        wait_for(lambda: db.run("SELECT count(*) FROM journal WHERE last > 1")[0][0] == len(turns) + 1)
        server.kill()
        with db.transaction() as sql:
            turn = store.turns.by_stream(sql, damaged["stream_id"])
            sql.run("UPDATE journal SET events = ? WHERE turn_id = ?", b"[no JSON", turn.id)

        server.launch()

        wait_for(lambda: store.turns.count_live(db) == {"running": 1})
    assert {server.history(ids["session_id"])[1] for ids in turns} == {("assistant", "begun")}
    wait_for(lambda: f"a turn of session {turn.session_id} could not be taken" in server.log)
