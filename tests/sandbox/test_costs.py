"""What a sandbox sends to its ports has a bounded cost in the worker's memory, time and connections."""

import json
import re
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.sandbox.ports import exchange
from tests.sandbox.rig import BODY, Shell
from tests.support.client import wait_for
from tests.support.mock_model import Pause
from tests.support.wire_server import whole
from turnwire.adapters.process.sandbox.allowance import UserAllowances
from turnwire.adapters.process.sandbox.body import SLICE_BYTES, Body
from turnwire.adapters.turn import Cancel

MiB = 2**20
#: Makes `calls` calls at once, whose input is the bytes of an expression, and says their statuses.
POST = """
import concurrent.futures, http.client
body = b'{{"stream": true, "input": [' + {input} + b']}}'
def post(_, body=body, http=http):
    connection = http.client.HTTPConnection('127.0.0.1', 61001)
    connection.request('POST', '/openai/responses', body)
    return str(connection.getresponse().status)
say(' '.join(set(concurrent.futures.ThreadPoolExecutor({calls}).map(post, range({calls})))))
"""
HEAVY = [
    ("b'{},' * 3_000_000 + b'{}'", 8, "413"),
    ("b'{},' * 30_000_000 + b'{}'", 1, "413"),
    ("b'{},' * 2_000_000 + b'{}'", 8, "413"),
    ("b'\"ab\",' * 1_500_000 + b'{}'", 1, "413"),
    ("b'{\"a\":{}},' * 90_000 + b'{}'", 4, "200"),
    # Python would store each character of this text in four bytes.
    ("b'\"' + b'a' * 30_000_000 + '\\N{GRINNING FACE}'.encode() + b'\\\\ud83d\"'", 4, "200"),
]


def peak_memory(server):
    [worker] = server.workers
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{worker.pid}/status").read_text())[1]) * 1024


def test_heavy_calls_fit_into_a_little_memory_and_stall_nobody(serve_box):
    server = serve_box()
    shell = Shell(server)
    shell("true")
    before = peak_memory(server)

    def run():
        return [shell.start(POST.format(input=each, calls=calls)).finish().text for each, calls, _ in HEAVY]

    with ThreadPoolExecutor(1) as pool:
        statuses, waits = pool.submit(run), []
        while not statuses.done():
            waits.append(server.get("/health").elapsed.total_seconds())
            time.sleep(0.05)

    assert peak_memory(server) - before < 160 * MiB
    assert statuses.result() == [status for *_, status in HEAVY]
    assert max(waits) < 2


def test_a_long_context_with_twenty_images_passes_unchanged(relay_to, provider):
    use = {"type": "tool_use", "id": "toolu_" + "1" * 24, "name": "Read", "input": {"file_path": "a.json"}}
    result = {"type": "tool_result", "content": '{"a": ["é\\\\", "\\""]},\n' * 12}
    image = {"type": "image", "source": {"type": "base64", "data": "A" * (MiB * 4 // 3)}}
    step = [{"role": "assistant", "content": [use]}, {"role": "user", "content": [result]}]
    body = {"messages": [*step * 8000, {"role": "user", "content": [image] * 20}]}
    provider.reply(whole(b"{}"))

    assert relay_to(provider.url, 40 * MiB).call(json=body).ok
    assert json.loads(provider.requests[0][2]) == body


def test_a_users_sandboxes_hold_only_so_many_bytes_together_and_delay_no_other_user(
    relay_to, model, tmp_path
):
    first, second = (relay_to(model.url, workspace=tmp_path / "ada") for _ in range(2))
    others = relay_to(model.url, workspace=tmp_path / "grace")
    large = BODY | {"system": "x" * 60_000}
    model.reply(pause := Pause())
    with ThreadPoolExecutor(2) as pool:
        held = pool.submit(first.call, json=large | {"stream": False})
        pause.wait_until_reached()
        waiting = pool.submit(second.call, json=large)

        assert (others.call(json=large).ok, second.call().ok) == (True, True)
        with pytest.raises(TimeoutError):
            waiting.result(0.3)
        pause.release()
        assert (held.result().ok, waiting.result().ok) == (True, True)


def test_a_body_that_never_comes_holds_nothing_after_its_turn(relay_to, model):
    first, second = relay_to(model.url), relay_to(model.url)
    with socket.create_connection(("127.0.0.1", first.port), timeout=5) as client:
        client.sendall(b"POST /p/messages HTTP/1.1\r\ncontent-length: 100000\r\n\r\n{")
        first.call("/unknown")

        first.end_turn()

        assert client.recv(12) in (b"", b"HTTP/1.1 403")
        assert second.call().ok


def test_headers_that_follow_the_body_are_limited_too(relay_to, provider):
    relay = relay_to(provider.url)
    provider.reply(whole(b"{}"))
    trailers = b"".join(b"x-stainless-%d: 1\r\n" % number for number in range(2000))
    head = b"POST /p/messages HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\n"

    assert exchange(relay.port, head + b"2\r\n{}\r\n0\r\n" + trailers + b"\r\n").startswith(b"HTTP/1.1 431")
    assert provider.connections == 0


def test_a_users_idle_connections_are_limited_over_all_their_sandboxes(serve_box):
    server = serve_box()
    ada, grace = server.user("ada"), server.user("grace")
    [worker] = server.workers
    shells = [Shell(ada) for _ in range(4)]
    for shell in shells:
        shell("true")
    before = worker.num_fds()
    hold = "import socket\nheld = [socket.create_connection(('127.0.0.1', 61002)) for _ in range(60)]\n"

    with ExitStack() as stack:
        for shell in shells:
            stack.enter_context(shell.start(hold + "say('held'); time.sleep(300)")).until("text-delta")
        wait_for(lambda: worker.num_fds() > before + 128)

        assert worker.num_fds() < before + 160
        assert "sandbox_hosts" in Shell(grace)("curl -s http://files.example")


def test_work_for_one_user_is_followed_by_a_pause_three_times_as_long():
    user, cancel = UserAllowances(1), Cancel()
    with user.computing(cancel):
        until = time.thread_time() + 0.05
        while time.thread_time() < until:
            pass
        ended = time.monotonic()

    with user.computing(cancel):
        assert time.monotonic() - ended >= 0.14


text = st.lists(st.sampled_from(['"', "\\", "é", "\ud83d", "{", "a" * 130]), max_size=6).map("".join)


@settings(derandomize=True, deadline=None)
@given(st.dictionaries(text, text | st.lists(text)), st.integers(0, 40))
def test_a_body_means_the_same_once_it_is_encoded_anew(fields, before_a_slice_ends):
    content = b" " * (SLICE_BYTES - before_a_slice_ends) + json.dumps(fields).encode()

    assert json.loads(Body(content).encoded()) == fields
