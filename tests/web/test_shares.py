"""One turn, or one user, gets only a share of a worker's streams and of its memory for request bodies."""

import json
import select
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import psutil
import pytest
from urllib3.exceptions import ProtocolError

from tests.customers.rig import WIDE_OPEN, Storefront
from tests.support.client import Client, Stream, wait_for
from tests.support.raw import FORM, UPLOAD, begin, form
from tests.support.scripted import script

MiB = 2**20
STREAMS, PER_USER, PER_TURN = 12, 9, 6
HELD = script("begun", ["sleep", 600])
TOKEN = "a-token-for-prometheus"


def storefront(folder, **settings):
    """No heartbeat finds a closed connection for these tests."""
    return Storefront(folder, **WIDE_OPEN, heartbeat_seconds=600, metrics_token=TOKEN, **settings)


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with storefront(
        tmp_path_factory.mktemp("shares"), max_streams=STREAMS, write_timeout_seconds=2
    ) as server:
        yield server


@pytest.fixture
def server(tmp_path):
    with storefront(tmp_path, max_streams=STREAMS) as server:
        yield server


@pytest.fixture
def hold():
    """Sends a request, and keeps its response open until the test ends."""
    with ExitStack() as stack:
        yield lambda client, *request, **options: stack.enter_context(
            client.request(*request, stream=True, **options)
        )


def stream_of(ids):
    return "GET", f"/api/chat/stream/{ids['stream_id']}?last_event_id=0"


def statuses(responses):
    return [response.status_code for response in responses]


def viewers(server):
    lines = Client(server.url, TOKEN).get("/metrics").text.splitlines()
    return sum(float(line.split()[-1]) for line in lines if line.startswith("turnwire_viewers"))


def by_id(server, ada, hold):
    return Client(server.url), stream_of(ada.prompt(HELD)), {}


def by_ai_sdk(server, ada, hold):
    return ada, ("GET", f"/ai-sdk/chat/{ada.prompt(HELD)['session_id']}/stream"), {}


def by_ag_ui(server, ada, hold):
    run = {"threadId": ada.prompt(HELD)["session_id"], "runId": "r", "messages": []}
    return ada, ("POST", "/ag-ui/help", run), {}


def by_liberclaw(server, ada, hold):
    hold(ada, "POST", "/api/v1/chat/help", {"message": HELD})
    return ada, ("GET", "/api/v1/chat/help/stream"), {}


def by_session(server, ada, hold):
    return ada, ("GET", f"/api/chat/sessions/{ada.conversation()}/stream"), {}


def by_repeating(server, ada, hold):
    question = {"project_name": "shop", "question": HELD}
    return ada, ("POST", "/ask_question_streaming", question), {"headers": {"Idempotency-Key": "again"}}


@pytest.mark.parametrize("way", [by_id, by_ai_sdk, by_ag_ui, by_liberclaw, by_session, by_repeating])
def test_one_turn_opened_again_and_again_leaves_streams_for_other_turns(server, hold, way):
    ada = server.customer("ada")
    client, request, options = way(server, ada, hold)

    responses = [hold(client, *request, **options) for _ in range(STREAMS)]

    assert set(statuses(responses)) == {200, 429}
    assert ada.turn("mine").text == "mine"
    assert server.customer("bob").turn("hi").text == "hi"


def test_a_customers_turns_get_one_share_whoever_reads_them_and_at_ten_times_the_tries(server, hold):
    turns = [server.customer("ada").prompt(HELD) for _ in range(STREAMS)]

    responses = [hold(Client(server.url), *stream_of(ids)) for ids in turns * 10]

    assert statuses(responses[:STREAMS]) == [200] * PER_USER + [429] * (STREAMS - PER_USER)
    assert "max_streams_per_user" in responses[STREAMS - 1].text
    assert server.customer("bob").turn("hi").text == "hi"
    wait_for(lambda: viewers(server) == PER_USER)


def test_a_teams_user_may_fill_the_worker_with_different_turns_but_not_with_a_few(serve, hold):
    server = serve(max_streams=STREAMS)
    few = [server.prompt(HELD) for _ in range(3)]

    assert statuses(hold(server, *stream_of(ids)) for ids in few * 4).count(200) == PER_USER
    others = [hold(server, *stream_of(server.prompt(HELD))) for _ in range(STREAMS - PER_USER + 1)]
    assert statuses(others) == [200] * (STREAMS - PER_USER) + [503]


def test_reloads_replace_their_closed_connections_and_leave_an_open_tab_alone(server, gate, hold):
    ada = server.customer("ada")
    with ada.start(gate.between()) as tab:
        for _ in range(10 * STREAMS):
            with ada.stream(tab.ids, 0) as reloaded:
                reloaded.until("text-delta")

        wait_for(lambda: viewers(server) <= PER_TURN)
        gate.open()
        assert tab.finish().last.event == "done"


def test_retries_of_a_request_that_waits_replace_those_that_gave_up(server, gate):
    ada = server.customer("ada")
    body = json.dumps({"project_name": "shop", "question": gate.between()}).encode()

    def send():
        connection = begin(ada, "POST", "/ask_question", {"Idempotency-Key": "again"}, len(body))
        connection.send(body)
        return closing(connection)

    for _ in range(STREAMS + 1):
        with send() as connection:
            assert not select.select([connection.sock], [], [], 0.1)[0]
    with send() as connection:
        wait_for(lambda: 0 < viewers(server) <= PER_TURN)
        gate.open()
        assert connection.getresponse().status == 200


def test_a_reload_gets_past_connections_that_died_without_a_sign(server, hold):
    ada = server.customer("ada")
    request = stream_of(ada.prompt(HELD))
    oldest, *_ = [hold(ada, *request) for _ in range(PER_TURN)]

    wait_for(lambda: hold(ada, *request).status_code == 200)

    with pytest.raises(ProtocolError):
        Stream(oldest).finish()
    wait_for(lambda: viewers(server) == PER_TURN)


def upload_of(size):
    return UPLOAD, FORM, form(b"x" * size)


def body_of(size):
    return "/api/chat/prompt", {}, json.dumps({"text": "Hi", "unused": "x" * size}).encode()


@pytest.mark.parametrize(("make", "size"), [(upload_of, 20 * MiB), (body_of, 8 * MiB - 100)])
def test_one_customers_large_requests_wait_their_turn_in_little_memory(server, make, size):
    """Each sends all but its last byte, so the server keeps whatever it has read."""
    ada, (path, headers, body) = server.customer("ada"), make(size)
    ada.turn("Hi")
    [worker] = server.workers
    limit = worker.memory_info().data + 200 * MiB
    worker.rlimit(psutil.RLIMIT_DATA, (limit, limit))

    with ExitStack() as stack:
        crowd = [
            stack.enter_context(closing(begin(ada, "POST", path, headers, len(body)))) for _ in range(200)
        ]
        unsent = {connection.sock: memoryview(body)[:-1] for connection in crowd}
        while writable := select.select([], [sock for sock in unsent if unsent[sock]], [], 1)[1]:
            for sock in writable:
                unsent[sock] = unsent[sock][sock.send(unsent[sock][:65536]) :]
            read = [sock for sock in unsent if not unsent[sock]]
            assert len(read) * size <= 32 * MiB

        assert read
        assert ada.turn("a small body goes first").last.event == "done"
        assert server.customer("bob").post(path, data=body, headers=headers).status_code == 200
    assert ada.post(path, data=body, headers=headers).status_code == 200


def test_files_that_are_attached_together_all_arrive(shared):
    ada = shared.customer("ada")
    with ThreadPoolExecutor(10) as pool:
        uploads = pool.map(lambda number: ada.upload(f"{number}.txt", b"x" * 8 * MiB), range(10))

    assert [upload["size"] for upload in uploads] == [8 * MiB] * 10


@pytest.mark.parametrize("kind", ["unsent bodies", "unread downloads"])
def test_requests_past_a_users_share_are_refused_by_name(tmp_path, kind):
    with storefront(tmp_path, max_incoming_bytes_per_user=8 * MiB) as server, ExitStack() as stack:
        ada = server.customer("ada")
        path = ada.upload("large.txt", b"x" * 16 * MiB)["path"]
        request = ("GET", path) if "downloads" in kind else ("POST", "/api/chat/prompt", None, 100)
        for _ in range(100):
            stack.enter_context(closing(begin(ada, *request)))

        wait_for(lambda: "max_incoming_bytes_per_user" in ada.get("/api/sessions").text)
        assert server.customer("bob").turn("hi").text == "hi"
        stack.close()
        wait_for(lambda: ada.get("/api/sessions").ok)


@pytest.mark.parametrize(
    ("path", "headers", "body"), [upload_of(5000), body_of(5000)], ids=["upload", "JSON"]
)
@pytest.mark.parametrize("signed_in", [True, False])
def test_a_body_that_trickles_is_cut_off(shared, path, headers, body, signed_in):
    client = shared.customer("ada") if signed_in else Client(shared.url)
    with closing(begin(client, "POST", path, headers, len(body))) as connection:
        with pytest.raises(ConnectionError):
            for at in range(150):
                connection.send(body[at : at + 1])
                time.sleep(0.1)
        response = connection.getresponse()
        assert (response.status, b"too slowly" in response.read()) == (
            (400, True) if signed_in else (401, False)
        )


def test_a_slow_upload_may_take_longer_than_the_timeout(shared):
    body = form(b"x" * 60_000)
    with closing(begin(shared.customer("ada"), "POST", UPLOAD, FORM, len(body))) as connection:
        for at in range(0, len(body), 2000):
            connection.send(body[at : at + 2000])
            time.sleep(0.1)
        assert connection.getresponse().status == 200
