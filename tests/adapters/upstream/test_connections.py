import json
import shutil
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from pydantic import AnyHttpUrl

from tests.support.wire_server import CLOSE, WireServer, unused_url, whole
from turnwire.adapters.interruptible import Cancelled, interruptibly
from turnwire.adapters.turn import Cancel
from turnwire.adapters.upstream import connections
from turnwire.adapters.upstream.connections import Upstream
from turnwire.adapters.upstream.dialer import Unreachable
from turnwire.adapters.upstream.response import NoResponse, UpstreamError

CHUNKED = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"
PATIENCE = 30


@pytest.fixture
def server():
    with WireServer() as server:
        yield server


def upstream_at(url):
    return Upstream(AnyHttpUrl(url), "/v1/chat")


def fetch(upstream, cancel=None, body=None, headers=None):
    with upstream.request("/v1/chat", headers or {}, cancel or Cancel(), body) as response:
        return b"".join(response)


def cancel_when(event, upstream):
    cancel = Cancel()
    with ThreadPoolExecutor(1) as pool:
        fetching = pool.submit(fetch, upstream, cancel)
        event()
        cancel.request()
        assert isinstance(fetching.exception(5), Cancelled)


@pytest.mark.parametrize(
    "reply",
    [
        [whole(b"ab")],
        [CHUNKED, b"1\r\na\r\n1;x=y\r", b"\nb\r\n0\r\nTrailer: z\r\n\r\n"],
        [b"HTTP/1.0 200 OK\r\n\r\na", b"b", CLOSE],
        [b"HTTP/1.1 103 Early Hints\r\nLink: x\r\n\r\n", whole(b"ab")],
    ],
)
def test_each_way_to_frame_a_body_is_read(server, reply):
    server.reply(*reply)
    assert fetch(upstream_at(server.url)) == b"ab"


@pytest.mark.parametrize(
    ("reply", "message"),
    [
        (b"", "without answering"),
        (CHUNKED + b"1\r\na\r\n", "in the middle"),
        (whole(b"ab")[:-1], "in the middle"),
        (b"SSH-2.0\r\n", "not HTTP"),
        pytest.param(b"HTTP/1.1 200 OK\r\nX: " + b"x" * 2**19, "without end", id="endless"),
    ],
)
def test_a_broken_response_is_an_error_and_is_not_asked_for_again(server, reply, message):
    server.reply(reply, CLOSE)
    with pytest.raises(UpstreamError, match=message):
        fetch(upstream_at(server.url))
    assert len(server.requests) == 1


def test_turns_share_a_connection(server):
    upstream = upstream_at(server.url)
    for _ in range(3):
        server.reply(CHUNKED + b"1\r\na\r\n0\r\n\r\n")
        assert fetch(upstream) == b"a"
    assert server.connections == 1


@pytest.mark.parametrize("goodbye", [[], [whole(b"", 408)]])
def test_a_kept_connection_that_the_server_gave_up_is_replaced(server, goodbye):
    upstream = upstream_at(server.url)
    server.reply(whole(b"a"))
    server.reply(*goodbye, CLOSE)
    server.reply(whole(b"b"))
    assert [fetch(upstream), fetch(upstream)] == [b"a", b"b"]


def test_a_request_that_the_server_may_have_worked_on_is_not_sent_again(server):
    upstream = upstream_at(server.url)
    server.reply(whole(b"a"))
    server.reply(connections.AT_ONCE_SECONDS * 2, CLOSE)
    server.reply(whole(b"b"))
    fetch(upstream)
    with pytest.raises(NoResponse):
        fetch(upstream)
    assert len(server.requests) == 2


@pytest.mark.parametrize("kind", ["server", "tls_server"])
def test_a_connection_that_closed_while_idle_is_not_tried(request, monkeypatch, certificate, kind):
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
    monkeypatch.setattr(connections, "AT_ONCE_SECONDS", 0)
    server = request.getfixturevalue(kind)
    upstream = upstream_at(server.url)
    server.reply(whole(b"a"))
    server.reply(whole(b"b"), CLOSE)
    server.reply(whole(b"c"))
    assert [fetch(upstream), fetch(upstream)] == [b"a", b"b"]
    assert server.closed.wait(PATIENCE)
    assert (fetch(upstream), server.connections) == (b"c", 2)


def test_a_response_left_unfinished_closes_its_connection(server):
    server.reply(CHUNKED + b"1\r\na\r\n")
    upstream = upstream_at(server.url)
    with upstream.request("/", {}, Cancel()) as response:
        assert next(iter(response)) == b"a"
    assert server.closed.wait(PATIENCE)


@pytest.mark.parametrize("sent", [b"", CHUNKED + b"1\r\na\r\n"], ids=["before the headers", "in the body"])
@pytest.mark.parametrize("kind", ["server", "tls_server"])
def test_a_cancel_closes_the_connection(request, monkeypatch, certificate, kind, sent):
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
    server = request.getfixturevalue(kind)
    server.reply(sent)
    cancel_when(lambda: server.asked.wait(PATIENCE), upstream_at(server.url))
    assert server.closed.wait(PATIENCE)


def test_a_cancel_does_not_wait_for_a_handshake():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        accepted = []
        upstream = upstream_at(f"https://127.0.0.1:{silent.getsockname()[1]}")
        cancel_when(lambda: accepted.append(silent.accept()[0]), upstream)
        accepted[0].close()


def test_a_result_that_comes_after_the_cancel_is_discarded():
    cancel, release, late = Cancel(), threading.Event(), threading.Event()
    with pytest.raises(Cancelled):
        interruptibly(lambda: cancel.request() or (release.wait() and late), cancel, threading.Event.set)
    release.set()
    assert late.wait(PATIENCE)


def test_a_cancel_under_gevent_wakes_the_reader(server):
    server.reply(CHUNKED + b"1\r\na\r\n")
    script = """
from gevent import monkey; monkey.patch_all()
import gevent, sys
from turnwire.adapters.upstream.connections import Upstream
from turnwire.adapters.turn import Cancel
cancel = Cancel()
with Upstream(sys.argv[1], "").request("/", {}, cancel) as response:
    for piece in response:
        gevent.spawn(cancel.request)
"""
    ran = subprocess.run([sys.executable, "-c", script, server.url], capture_output=True, timeout=60)
    assert ran.stderr.strip().endswith(b"Cancelled")


def test_an_untrusted_certificate_is_refused(tls_server):
    with pytest.raises(Unreachable, match="CERTIFICATE_VERIFY_FAILED"):
        fetch(upstream_at(tls_server.url))


@pytest.mark.parametrize("form", ["file", "folder"])
def test_the_ca_bundle_is_a_file_or_a_folder(tls_server, certificate, monkeypatch, tmp_path, form):
    copy = shutil.copy(certificate, tmp_path)
    subprocess.run(["openssl", "rehash", tmp_path], check=True)
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(copy if form == "file" else tmp_path))
    tls_server.reply(whole(b"a"))
    assert fetch(upstream_at(tls_server.url)) == b"a"


def test_a_ca_bundle_that_cannot_be_read_is_named(tls_server, monkeypatch, tmp_path):
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(tmp_path / "missing.pem"))
    with pytest.raises(UpstreamError, match=r"REQUESTS_CA_BUNDLE.*missing\.pem"):
        fetch(upstream_at(tls_server.url))


def test_junk_after_a_whole_response_spoils_only_the_connection():
    with WireServer() as server:
        upstream = upstream_at(server.url)
        server.reply(whole(b"a") + b"junk")
        server.reply(whole(b"b"))

        assert [fetch(upstream), fetch(upstream), server.connections] == [b"a", b"b", 2]


def test_a_closed_port_says_so():
    with pytest.raises(Unreachable, match="Connection refused"):
        fetch(upstream_at(unused_url()))


def test_https_goes_through_the_proxy_with_only_the_proxys_login(server, monkeypatch):
    monkeypatch.setenv("https_proxy", server.url.replace("//", "//me:p%40ss@"))
    monkeypatch.setenv("no_proxy", "localhost")
    server.reply(whole(b"", 403), CLOSE)
    with pytest.raises(Unreachable, match="403"):
        fetch(upstream_at("https://model.invalid"), headers={"Authorization": "Bearer key"})
    [(line, headers, _)] = server.requests
    assert line.startswith("CONNECT model.invalid:443 ")
    assert (headers["Proxy-Authorization"], headers["Authorization"]) == ("Basic bWU6cEBzcw==", None)


@pytest.mark.parametrize("path", ["/a", "/a/", "/a/v1", "/a/v1/", "/a/v1/chat"])
def test_the_url_may_hold_any_of_the_endpoint_and_a_query(server, path):
    server.reply(whole(b""))
    fetch(upstream_at(f"{server.url}{path}?version=1"))
    assert server.requests[0][0] == "GET /a/v1/chat?version=1 HTTP/1.1"


def test_a_lone_surrogate_is_sent(server):
    server.reply(whole(b""))
    fetch(upstream_at(server.url), body={"text": "é\ud83d"})
    assert json.loads(server.requests[0][2]) == {"text": "é\ud83d"}


def test_a_header_value_cannot_add_a_header(server):
    with pytest.raises(UpstreamError, match="one line of ASCII"):
        fetch(upstream_at(server.url), headers={"Authorization": "a\r\nX: b"})
    assert server.connections == 0


def test_making_the_adapters_does_not_import_ssl():
    script = """
import sys
from turnwire.adapters.openai import OpenAI
from turnwire.adapters.openclaw import OpenClaw
OpenClaw(), OpenAI(OpenAI.Settings(base_url="https://model.invalid", model="m"))
print(sorted({"ssl", "requests", "urllib3"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"


FIRST_REQUESTS = """
import sys, threading, time
from turnwire.adapters.upstream.dialer import Dialer, Unreachable

importers, outcomes, together = set(), [], threading.Barrier(4)

def watch(event, arguments):
    if event == "import" and arguments[0].startswith(("urllib3", "requests")):
        importers.add(threading.get_ident())
        time.sleep(0.001)  # let the other threads in

def dial():
    together.wait()
    try:
        Dialer(sys.argv[1]).dial()
    except Exception as error:
        outcomes.append(type(error).__name__)

sys.addaudithook(watch)
threads = [threading.Thread(target=dial) for _ in range(together.parties)]
for thread in threads:
    thread.start()
for thread in threads:
    thread.join()
print(len(importers), *outcomes)
"""


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_the_first_requests_of_a_process_do_not_race_to_import(scheme):
    url = unused_url().replace("http", scheme)
    printed = subprocess.check_output([sys.executable, "-c", FIRST_REQUESTS, url], text=True)
    importers, *outcomes = printed.split()
    assert outcomes == ["Unreachable"] * 4
    assert int(importers) <= 1
